import { describe, expect, test } from 'vitest'
import { aggregateMasks, aggregateMasksAsync } from '../../src/protocol/blinding.js'
import { deriveScheme } from '../../src/protocol/scheme.js'
import { amendTokens, amendTokensAsync, emptyTokens, roundOf, sampleSize } from '../../src/protocol/tokens.js'
import { seeded } from '../support/random.js'
import { keystream, power, roundFrom, scaled, tokensOf, xor } from './reference.js'

const seededTokens = (seed, dataShards, shape) => ({ ...emptyTokens(dataShards, shape), seed: seeded(seed).bytes(32) })

describe('samples', () => {
  test.each([
    [0, 0],
    [1, 1],
    [65, 65],
    [65, 64],
    [1000, 600],
    [3 * 2 ** 30, 700],
    [2 ** 32 - 1, 560],
  ])('of %i slots, %i are drawn as documented, each once', (slots, samples) => {
    const set = seededTokens(slots, 1, { rounds: 3, slots, samples })
    for (const index of [0, 1, 2]) {
      const round = roundOf(set, index)
      expect({ ...round, sample: [...round.sample] }).toEqual(roundFrom(set, index))
      expect(new Set(round.sample).size).toBe(samples)
    }
  })

  test('every ordered sample is equally likely', () => {
    const set = seededTokens('uniform', 1, { rounds: 12_000, slots: 5, samples: 3 })
    const counts = new Map()
    for (let round = 0; round < set.rounds; round++) {
      const name = roundOf(set, round).sample.join()
      counts.set(name, (counts.get(name) ?? 0) + 1)
    }
    expect(counts.size).toBe(60)
    // Chi-squared with 59 degrees of freedom is above 98.3 once in a thousand trials.
    expect([...counts.values()].reduce((sum, count) => sum + (count - 200) ** 2 / 200, 0)).toBeLessThan(98.3)
  })

  test('grow with the share of empty slots, up to every slot', () => {
    expect(sampleSize(460, 1000, 1000)).toBe(460)
    expect(sampleSize(460, 3000, 10_000)).toBe(1534)
    expect(sampleSize(460, 460, 10_000)).toBe(10_000)
    expect(sampleSize(460, 0, 64)).toBe(64)
  })
})

describe('amendment', () => {
  test.each([
    ['one slot', 500, 300, [77]],
    ['a run of slots', 500, 40, Array.from({ length: 300 }, (_, index) => 100 + index)],
    ['unordered and repeated slots', 40, 30, [39, 5, 0, 5, 17, 5, 39]],
    ['a sample of every slot', 65, 65, [64, 0, 3, 3, 9]],
    ['a far slot in a sample of every slot', 9000, 9000, [8999]],
  ])('follows the formula for %s', async (name, slots, samples, changed) => {
    const rows = changed.map((_, index) => seeded(`${name}${index}`).bytes(48))
    const [set, twin] = [0, 1].map(() => seededTokens(name, 3, { rounds: 8, slots, samples }))
    amendTokens(set, 2, Uint32Array.from(changed), Buffer.concat(rows))
    await amendTokensAsync(twin, 2, Uint32Array.from(changed), Buffer.concat(rows))
    const expected = new Uint8Array(8 * 48)
    const rowsIn = (slot) => rows.filter((_, index) => changed[index] === slot)
    for (let round = 2; round < 8; round++) expected.set(tokensOf(set, round, 3, rowsIn), 48 * round)
    expect(expected.some(Boolean)).toBe(true)
    expect(set.values).toEqual(expected)
    expect(twin.values).toEqual(expected)
  })

  test('gives the same tokens one slot at a time as all at once', () => {
    const rows = seeded('rows').bytes(30 * 16)
    const [set, twin] = [0, 1].map(() => seededTokens('each', 1, { rounds: 50, slots: 30, samples: 20 }))
    amendTokens(
      set,
      0,
      new Uint32Array(30).map((_, slot) => slot),
      rows,
    )
    for (let slot = 0; slot < 30; slot++)
      amendTokens(twin, 0, Uint32Array.of(slot), rows.subarray(16 * slot, 16 * slot + 16))
    expect(twin.values).toEqual(set.values)
  })

  test('reaches slots past 2^31', () => {
    const set = seededTokens('far', 1, { rounds: 1, slots: 2 ** 32 - 1, samples: 20 })
    const far = roundOf(set, 0).sample.filter((slot) => slot > 2 ** 31)
    const row = seeded('row').bytes(16)
    amendTokens(set, 0, far, Buffer.concat(Array.from(far, () => row)))
    expect(far.length).toBeGreaterThan(1)
    expect(set.values).toEqual(tokensOf(set, 0, 1, (slot) => (slot > 2 ** 31 ? [row] : [])))
  })

  test('refuses a slot out of range or fingerprints of the wrong length, and changes nothing', async () => {
    const set = emptyTokens(1, { rounds: 2, slots: 4, samples: 4 })
    const refused = expect.objectContaining({ code: 'INVALID_ARGUMENT' })
    expect(() => amendTokens(set, 0, Uint32Array.of(0, 4), new Uint8Array(32).fill(1))).toThrow(refused)
    expect(() => amendTokens(set, 0, Uint32Array.of(0), new Uint8Array(32).fill(1))).toThrow(refused)
    await expect(amendTokensAsync(set, 0, Uint32Array.of(4), new Uint8Array(16).fill(1))).rejects.toEqual(refused)
    expect(set.values).toEqual(new Uint8Array(32))
  })
})

test('aggregated masks follow the formula across keys and batches', async () => {
  const random = seeded('masks')
  const [alpha, keys] = [random.bytes(16), [random.bytes(32), random.bytes(32)]]
  const masks = Array.from({ length: 19 }, (_, index) => ({
    key: random.pick(keys),
    row: 2 ** 40 + index,
    version: random.int(3),
    position: 1 + random.int(100_000),
  }))
  const term = (column, { key, row, version, position }) =>
    scaled(power(alpha, position), keystream(key, { purpose: 2, column, index: row, version }, 4096))
  const expected = [4, 255].map((column) => masks.map((mask) => term(column, mask)).reduce(xor))
  expect(aggregateMasks(alpha, [4, 255], masks)).toEqual(expected)
  expect(await aggregateMasksAsync(alpha, [4, 255], masks)).toEqual(expected)
  expect(await aggregateMasksAsync(alpha, [4], [])).toEqual([new Uint8Array(4096)])
})

test('the points are distinct and depend on the key', () => {
  const [one, other] = [1, 2].map((seed) => deriveScheme(seeded(seed).bytes(32), 200, 56))
  expect(new Set(one.points).size).toBe(256)
  expect(one.points).not.toEqual(other.points)
  expect(one.fingerprintKey).not.toEqual(other.fingerprintKey)
})
