import { Readable } from 'node:stream'
import { describe, expect, test } from 'vitest'
import { sampleOf } from '../../src/public-audit/challenge.js'
import {
  createChallenge,
  PublicKey,
  prove,
  readStatement,
  SecretKey,
  tagColumns,
  tagFile,
  verify,
} from '../../src/public-audit/index.js'
import { seeded } from '../support/random.js'
import { accepts, expand, G1, G2, hashName, pair, sum, view } from './oracle.js'
import { audited, flipped, forOracle, sectorsOf, storedFile } from './support.js'

describe('an honest store', () => {
  test.each([0, 1, 92, 93, 94, 93 * 1024, 93 * 1024 + 1])('passes with a file of %i bytes', async (bytes) => {
    const stored = await storedFile(bytes)
    expect(stored.tags.length).toBe(48 * Math.ceil(bytes / 93))
    expect(readStatement(stored.publicKey, stored.statement)).toMatchObject({ kind: 'file', version: 1, bytes })
    for (const zeroKnowledge of [true, false]) expect(await verify(await audited(stored, { zeroKnowledge }))).toBe(true)
  })

  test.each([0, 255])('passes when every byte is %i', async (byte) => {
    expect(await verify(await audited(await storedFile(new Uint8Array(9000).fill(byte), { blockBytes: 4096 })))).toBe(
      true,
    )
  })

  test('passes with the default key, in a proof of under 40 KiB', async () => {
    const audit = await audited(await storedFile(100_000, {}))
    expect(audit.proof.length).toBeLessThan(40 * 1024)
    expect(await verify({ ...audit, publicKey: await PublicKey.fromBytes(audit.publicKey.toBytes()) })).toBe(true)
  })

  test('reads only the challenged blocks, and may tag from a stream', async () => {
    const key = SecretKey.generate({ blockBytes: 100 })
    const data = seeded(1).bytes(5050)
    const chunks = Readable.from([data.subarray(0, 7), new Uint8Array(), data.subarray(7)])
    const asked = []
    const read = async (offset, length) => {
      asked.push(offset / 100)
      return data.subarray(offset, offset + length)
    }
    const stored = { publicKey: await key.publicKey(), ...(await tagFile(key, chunks)), data: read }
    const audit = await audited(stored, { samples: 9 })
    expect(await verify(audit)).toBe(true)
    expect(asked).toEqual(sampleOf(audit.challenge, 51).indices)
  })

  test('may reuse its buffers once a call has its result, and the auditor at once', async () => {
    const stored = await storedFile(900)
    const buffer = new Uint8Array(93)
    const data = (offset, length) => {
      buffer.set(stored.data.subarray(offset, offset + length))
      return buffer.subarray(0, length)
    }
    const audit = await audited({ ...stored, data })
    const pending = verify(audit)
    for (const bytes of [audit.proof, audit.challenge, audit.statement]) bytes.fill(0)
    expect(await pending).toBe(true)
  })
})

describe('the independent verifier', () => {
  test.each([true, false])('accepts our proofs and not damaged ones (zeroKnowledge: %s)', async (zeroKnowledge) => {
    const stored = await storedFile(4096 * 11 + 5, { blockBytes: 4096 })
    const good = forOracle(await audited(stored, { samples: 7, zeroKnowledge }))
    expect(accepts(good)).toBe(true)
    const { challenge, proof } = await audited({ ...stored, data: flipped(stored.data, 4095) }, { zeroKnowledge })
    expect(accepts({ ...good, challenge, proof })).toBe(false)
  })

  test('hashes names to the same points: each tag is (H(W) · Π u^m)^x', async () => {
    const stored = await storedFile(new Uint8Array([...new Uint8Array(93), ...seeded(2).bytes(150)]))
    const { names, u, v } = view(forOracle(await audited(stored)))
    expect(names).toHaveLength(3)
    for (const [index, name] of names.entries()) {
      const tag = G1.fromBytes(stored.tags.subarray(48 * index, 48 * index + 48))
      const message = hashName(name).add(sum(u, sectorsOf(stored.data.subarray(93 * index), 3)))
      expect(pair(tag, G2.BASE)).toEqual(pair(message, v))
    }
  })

  test('draws the same distinct blocks, also beyond 2^31', () => {
    for (const blocks of [0, 1, 459, 460, 461, 10_000, 2 ** 32 - 1]) {
      const challenge = createChallenge()
      const { indices } = sampleOf(challenge, blocks)
      expect(indices).toEqual(expand(challenge, blocks).indices)
      expect(new Set(indices).size).toBe(Math.min(460, blocks))
      expect(indices.every((index) => index >= 0 && index < blocks)).toBe(true)
    }
  })
})

test('every block is sampled equally often', () => {
  const random = seeded('uniform')
  const header = createChallenge({ samples: 3 }).subarray(0, -32)
  const hits = new Array(10).fill(0)
  for (let i = 0; i < 4000; i++)
    for (const index of sampleOf(Buffer.concat([header, random.bytes(32)]), 10).indices) hits[index]++
  for (const count of hits) expect(Math.abs(count - 1200)).toBeLessThan(120)
})

test('each column proves its own blocks, and cannot answer with the blocks and tags of another', async () => {
  const key = SecretKey.generate({ sectors: 2, columns: 3 })
  const columns = [0, 1, 2].map((seed) => seeded(seed).bytes(62 * 400 + 1))
  const { statement, tags } = await tagColumns(key, columns)
  const publicKey = await key.publicKey()
  const answer = (column, from) =>
    audited({ publicKey, statement, column, data: columns[from], tags: tags[from] }, { samples: 8 })
  for (const column of [0, 1, 2]) {
    expect(await verify(await answer(column, column))).toBe(true)
    expect(await verify(await answer(column, (column + 1) % 3))).toBe(false)
    expect(await verify({ ...(await answer(column, column)), column: (column + 1) % 3 })).toBe(false)
  }
  expect(accepts(forOracle(await answer(2, 2)))).toBe(true)
})

test('a secret key survives serialization, and damage to it is noticed', async () => {
  const key = SecretKey.generate({ sectors: 2, columns: 2 })
  const bytes = key.toBytes()
  expect((await SecretKey.fromBytes(bytes).publicKey()).toBytes()).toEqual((await key.publicKey()).toBytes())
  for (let index = 0; index < bytes.length; index++) {
    expect(() => SecretKey.fromBytes(flipped(bytes, index))).toThrow(/secret audit key/)
  }
})

test('bad arguments are named', async () => {
  const stored = await storedFile(200)
  const challenge = createChallenge()
  expect(() => SecretKey.generate({ sectors: 0 })).toThrow(/sectors must be/)
  expect(() => SecretKey.generate({ sectors: 4097 })).toThrow(/sectors must be/)
  expect(() => SecretKey.generate({ sectors: 1, blockBytes: 31 })).toThrow(/not both/)
  expect(() => SecretKey.generate({ columns: 257 })).toThrow(/columns must be/)
  expect(() => createChallenge({ samples: 0 })).toThrow(/samples must be/)
  await expect(tagFile(stored.publicKey, stored.data)).rejects.toThrow(/key must be a SecretKey/)
  await expect(tagFile(stored.key, 'text')).rejects.toThrow(/data must be/)
  await expect(tagColumns(stored.key, [stored.data, stored.data])).rejects.toThrow(/columns must be/)
  await expect(tagFile(stored.key, stored.data, { signal: AbortSignal.abort() })).rejects.toMatchObject({
    code: 'ABORTED',
  })
  await expect(prove({ ...stored, challenge, column: 1 })).rejects.toThrow(/column must be/)
  await expect(prove({ ...stored, challenge, data: stored.data.subarray(1) })).rejects.toThrow(/data must be 200 bytes/)
  await expect(prove({ ...stored, challenge, data: () => new Uint8Array(1) })).rejects.toThrow(
    /Block 0 must be 93 bytes/,
  )
  await expect(prove({ ...stored, challenge, tags: flipped(stored.tags, 0, 0x80) })).rejects.toThrow(
    /tag .* is damaged/,
  )
  await expect(prove({ ...stored, challenge: flipped(challenge, 4, 3) })).rejects.toThrow(/format version 2/)
  await expect(verify({ ...(await audited(stored)), publicKey: stored.key })).rejects.toThrow(/publicKey must be/)
})
