import { timingSafeEqual } from 'node:crypto'
import { expect, test, vi } from 'vitest'
import { equalBytes, equalText } from '../../src/common/codec.js'
import { SecretKey } from '../../src/public-audit/index.js'
import { Keys } from '../../src/vault/format/keys.js'
import { manifestName, parseManifestName } from '../../src/vault/format/object-names.js'
import { seeded } from '../support/random.js'

vi.mock('node:crypto', async (original) => {
  const crypto = await original()
  return { ...crypto, timingSafeEqual: vi.fn(crypto.timingSafeEqual) }
})

test('a difference in any byte or in length is unequal', () => {
  const bytes = seeded('equal').bytes(33).subarray(1)
  expect([equalBytes(bytes, Buffer.from(bytes)), equalBytes(new Uint8Array(), new Uint8Array())]).toEqual([true, true])
  for (const [index, byte] of bytes.entries()) {
    expect(equalBytes(bytes, bytes.with(index, byte ^ 1))).toBe(false)
    expect(equalBytes(bytes, bytes.subarray(0, index))).toBe(false)
  }
  expect([equalText('é', 'é'), equalText('a', 'ab'), equalText('\ud800', '\ud801')]).toEqual([true, false, false])
})

test("bytes, a manifest name's tag and a secret key are all judged by the constant-time primitive", () => {
  const keys = new Keys(seeded('key').bytes(32))
  const id = { file: keys.fileId('f'), version: 1, stamp: 2, generation: 0 }
  const [name, secret] = [manifestName(keys, id), SecretKey.generate({ sectors: 1 }).toBytes()]
  expect(parseManifestName(keys, name)).toEqual(id)

  vi.mocked(timingSafeEqual).mockReturnValue(false)
  expect(equalBytes(secret, secret)).toBe(false)
  expect(parseManifestName(keys, name)).toBeUndefined()
  expect(() => SecretKey.fromBytes(secret)).toThrow(/checksum/)
  vi.mocked(timingSafeEqual).mockReset()
})
