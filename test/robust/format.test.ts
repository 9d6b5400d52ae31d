import { createDecipheriv } from 'node:crypto'
import { cpSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { deriveKey, unseal } from '../../src/common/crypto.js'
import { RobustFile } from '../../src/robust/index.js'
import { DirectoryStore } from '../../src/stores/directory.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { BLOCK, KEY, OpenStore, SLOT, same, secretsOf, spliced } from './support.js'

const FIXTURE = fileURLToPath(new URL('../fixtures/robust', import.meta.url))
const original = seeded('robust fixture').bytes(12 * BLOCK - 100)
const content = spliced(spliced(original, BLOCK, BLOCK), 3 * BLOCK, 0, Buffer.from('inserted'))
const key = deriveKey(KEY, 'robust')
const stored = (name) => readFileSync(join(FIXTURE, 'store', name))

test('a file of format 1 opens, heals and takes edits', async () => {
  const folder = scratch()
  cpSync(join(FIXTURE, 'store'), folder, { recursive: true })
  const file = await RobustFile.open(folder, KEY, { state: readFileSync(join(FIXTURE, 'state')), patienceMs: 100 })
  expect((await file.audit({ full: true })).ok).toBe(true)
  rmSync(join(folder, 'robust/data', readdirSync(join(folder, 'robust/data')).sort()[0]))
  expect(same(await file.read(), content)).toBe(true)

  const [claim] = readdirSync(join(folder, 'robust/claims')).map((name) => `robust/claims/${name}`)
  expect(unseal(key, { magic: 'TSRC', version: 1, label: 'claim' }, claim, stored(claim)).text()).toMatch(/^\w+-\d+$/)
  expect((await file.repair()).ok).toBe(true)
  await file.append(original)
  expect(same(await file.read(), Buffer.concat([content, original]))).toBe(true)
  expect(readdirSync(join(folder, 'robust/claims'))).toEqual([])
})

test('the parity of format 1 is what docs/robust.md says, by plain arithmetic', async () => {
  const nonce = (purpose, index) => Buffer.from([purpose, 0, index % 256, index >> 8, ...Array(8).fill(0)])
  const open = (own, index, slot) => {
    const decipher = createDecipheriv('aes-256-gcm', own, nonce(1, index)).setAuthTag(slot.subarray(BLOCK, SLOT))
    return Buffer.concat([decipher.update(slot.subarray(0, BLOCK)), decipher.final()])
  }
  const times = (a, b) => (b === 0 ? 0 : (b & 1 ? a : 0) ^ times((a << 1) ^ (a & 128 ? 0x11d : 0), b >> 1))
  const inverse = (a) => [...Array(256).keys()].find((b) => times(a, b) === 1)

  const { head } = await secretsOf(new DirectoryStore(join(FIXTURE, 'store')))
  const [[span], d] = [head.spans, head.settings.groupParity]
  const order = (index, length) => {
    const draws = createDecipheriv('aes-256-gcm', deriveKey(key, 'robust layout', span.stamp), nonce(4, index))
    const items = [...Array(length).keys()]
    for (let i = 0; i < length; i++) {
      const j = i + Number(draws.update(Buffer.alloc(8)).readBigUInt64LE() % BigInt(length - i))
      ;[items[i], items[j]] = [items[j], items[i]]
    }
    return items
  }
  const parity = Array.from({ length: span.groups * d }, () => new Uint8Array(BLOCK))
  for (const { write, first, firstId, count } of head.extents) {
    for (let i = 0; i < count; i++) {
      const object = stored(`robust/data/${write.stamp}-${Math.floor((first + i) / write.objectBlocks)}`)
      const slot = object.subarray(((first + i) % write.objectBlocks) * SLOT)
      const block = open(deriveKey(key, 'robust data', write.stamp), first + i, slot)
      const stripe = Math.floor((firstId + i) / span.groups)
      const group = order(stripe, span.groups)[(firstId + i) % span.groups]
      for (let row = 0; row < d; row++) {
        const factor = inverse(row ^ (d + stripe))
        for (let at = 0; at < BLOCK; at++) parity[group * d + row][at] ^= times(factor, block[at])
      }
    }
  }
  expect(span.pools).toBeGreaterThan(1)
  for (const [index, expected] of parity.entries()) {
    const [group, row] = [Math.floor(index / d), index % d]
    const [pool, number] = [group % span.pools, Math.floor(group / span.pools)]
    const object = stored(`robust/parity/${span.parity[pool]}`)
    const place = order(256 + pool, object.length / SLOT)[number * d + row]
    const found = open(deriveKey(key, 'robust parity', span.parity[pool]), place, object.subarray(place * SLOT))
    expect(same(found, expected)).toBe(true)
  }
})

test('a head of a later format is refused by name, and is not overwritten', async () => {
  const store = new OpenStore()
  await RobustFile.put(store, KEY, content)
  for (const name of store.names('heads')) store.objects.get(name)[4] = 2
  const refusal = { code: 'UNSUPPORTED_VERSION', message: expect.stringContaining('robust head has format version 2') }
  await expect(RobustFile.open(store, KEY)).rejects.toMatchObject(refusal)
  await expect(RobustFile.put(store, KEY, [], { overwrite: true })).rejects.toMatchObject(refusal)
})
