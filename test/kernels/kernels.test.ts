import { setImmediate as turn } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { aggregateAt } from '../../src/kernels/extension.js'
import * as kernels from '../../src/kernels/index.js'
import { seeded } from '../support/random.js'
import * as reference from './reference.js'

const { ReedSolomon, aggregate, fingerprint, gfMul, gfMulAdd } = kernels
const random = seeded('kernels')
const range = (count) => [...Array(count).keys()]
const same = (a, b) => Buffer.concat(a).equals(Buffer.concat(b))
const unaligned = (length) =>
  random
    .bytes(length + 64)
    .subarray(random.int(64))
    .subarray(0, length)

function codeword(code, length) {
  const shards = range(code.dataShards + code.parityShards).map(() => unaligned(length))
  code.encode(shards)
  return shards
}

const damaged = (shards, missing) =>
  shards.map((shard, i) => (missing.includes(i) ? shard.map((x) => ~x) : shard.slice()))

test('the subpath exports exactly the promised names', () => {
  expect(Object.keys(kernels).sort()).toEqual([
    'ReedSolomon',
    'aggregate',
    'fingerprint',
    'gfMul',
    'gfMulAdd',
    'simdLevel',
  ])
})

test('gfMul and gfMulAdd equal the reference for every constant', () => {
  for (const c of range(256)) {
    const [input, output] = [unaligned(c), unaligned(c)]
    const products = input.map((byte) => reference.byteProduct(c, byte))
    const sums = output.map((byte, i) => byte ^ products[i])
    gfMulAdd(c, input, output)
    expect(output).toEqual(sums)
    gfMul(c, input, output)
    expect(output).toEqual(products)
  }
})

describe('Reed-Solomon', () => {
  test('parity equals the reference for any points and length', () => {
    for (const length of [0, 1, 31, 64, 127, 1000, 1031, 4099]) {
      const [data, parity] = [1 + random.int(12), random.int(7)]
      const points = random.shuffle(range(256)).slice(0, data + parity)
      const shards = codeword(new ReedSolomon(data, parity, { points }), length)
      expect(same(shards.slice(data), reference.parity(shards.slice(0, data), points))).toBe(true)
    }
  })

  test('every loss of up to k shards is rebuilt, while codes take turns', () => {
    const codes = [
      new ReedSolomon(4, 4),
      new ReedSolomon(5, 3),
      new ReedSolomon(5, 3, { points: [9, 8, 7, 6, 0, 4, 255, 2] }),
    ]
    const words = codes.map((code) => codeword(code, 99))
    for (const mask of range(256)) {
      const missing = random.shuffle(range(8).filter((index) => (mask >> index) & 1))
      for (const [index, code] of codes.entries()) {
        const shards = damaged(words[index], missing)
        const rebuild = () => code.reconstruct(shards, missing)
        if (missing.length > code.parityShards) {
          expect(rebuild).toThrow(expect.objectContaining({ code: 'DATA_LOST' }))
          expect(same(shards, damaged(words[index], missing))).toBe(true)
        } else {
          rebuild()
          expect(same(shards, words[index])).toBe(true)
        }
      }
    }
  })

  test.each([
    [1, 255],
    [128, 128],
    [255, 1],
    [256, 0],
  ])('%i+%i, at the limit of 256 shards, works', async (data, parity) => {
    const code = new ReedSolomon(data, parity)
    const word = codeword(code, 4200)
    const missing = random.shuffle(range(256)).slice(0, parity)
    for (const method of ['reconstruct', 'reconstructAsync']) {
      const shards = damaged(word, missing)
      await code[method](shards, missing)
      expect(same(shards, word) && code.verify(shards)).toBe(true)
    }
  })

  test('an index listed twice counts once', () => {
    const code = new ReedSolomon(2, 1)
    const word = codeword(code, 10)
    const shards = damaged(word, [1])
    code.reconstruct(shards, [1, 1])
    expect(shards).toEqual(word)
  })

  test('verify notices one wrong bit in any shard, and writes nothing', () => {
    const code = new ReedSolomon(3, 2)
    const shards = codeword(code, 5000)
    for (const shard of shards) {
      const at = random.int(5000)
      shard[at] ^= 16
      expect([code.verify(shards), code.verify(shards)]).toEqual([false, false])
      shard[at] ^= 16
      expect(code.verify(shards)).toBe(true)
    }
  })

  test('many asynchronous calls at once each give what the synchronous one does', async () => {
    const code = new ReedSolomon(4, 2)
    const calls = [0, 1, 1000, 174_720, 174_721, 700_001].flatMap((length, index) => {
      const word = codeword(code, length)
      const [encoded, rebuilt] = [damaged(word, [4, 5]), damaged(word, [index, 3])]
      return [
        code.encodeAsync(encoded).then(() => same(encoded, word)),
        code.reconstructAsync(rebuilt, [index, 3]).then(() => same(rebuilt, word)),
      ]
    })
    expect(await Promise.all(calls)).not.toContain(false)
  })

  test('the event loop turns while an asynchronous call is part done', async () => {
    const shards = [new Uint8Array(32 << 20).fill(1), new Uint8Array(32 << 20)]
    let [settled, midway] = [false, false]
    const call = new ReedSolomon(1, 1).encodeAsync(shards).finally(() => {
      settled = true
    })
    while (!settled) {
      await turn()
      midway ||= shards[1][0] === 1 && shards[1].at(-1) === 0
    }
    await call
    expect(midway).toBe(true)
  })
})

describe('GF(2^128)', () => {
  test.each([
    [16, 0],
    [16, 9000],
    [32, 5],
    [112, 40],
    [1008, 3],
    [4096, 2],
  ])('%i-byte blocks × %i equal the reference', (size, count) => {
    const [element, blocks] = [unaligned(16), unaligned(size * count)]
    expect(aggregate(element, blocks, size)).toEqual(reference.aggregate(element, blocks, size))
    expect(same([fingerprint(element, blocks, size)], [reference.fingerprint(element, blocks, size)])).toBe(true)
  })

  test.each([4096, 65_536 + 48, 1 << 20])(
    'the fingerprint of an aggregate of %i-byte blocks is the aggregate of fingerprints',
    (size) => {
      const [alpha, key, blocks] = [random.bytes(16), random.bytes(16), random.bytes(5 * size)]
      const expected = aggregate(alpha, fingerprint(key, blocks, size), 16)
      expect(fingerprint(key, aggregate(alpha, blocks, size), size)).toEqual(expected)
    },
  )

  test.each([[[]], [[1]], [[3, 1, 2]], [[7, 7, 900, 4]], [[2 ** 20, 1023, 1024, 1025]]])(
    'aggregateAt %j counts the other positions as zero blocks',
    async (positions) => {
      const [alpha, blocks] = [random.bytes(16), random.bytes(positions.length * 32)]
      const spread = new Uint8Array(Math.max(0, ...positions) * 32)
      for (const [i, byte] of blocks.entries()) spread[(positions[i >> 5] - 1) * 32 + (i % 32)] ^= byte
      expect(await aggregateAt(alpha, blocks, 32, positions)).toEqual(aggregate(alpha, spread, 32))
    },
  )
})
