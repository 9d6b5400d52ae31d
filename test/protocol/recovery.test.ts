import { describe, expect, test } from 'vitest'
import { disperse, Owner, Vector } from '../../src/protocol/index.js'
import { newVersion } from '../../src/protocol/version.js'
import {
  applyAll,
  ask,
  audit,
  BLOCK,
  copyOf,
  dispersed,
  expectBytes,
  expectSameVectors,
  failure,
  PASSED,
  stateOf,
  upTo,
  without,
  xorInto,
} from './support.js'

const ROW = 4 * BLOCK

test.each([0, 1, BLOCK - 1, BLOCK, BLOCK + 1, ROW - 1, ROW, ROW + 1, 3 * ROW + 17])(
  'a file of %i bytes is audited, retrieved and recovered exactly',
  (size) => {
    const { owner, vectors, file } = dispersed(size, size)
    expect(audit(owner, copyOf(vectors))).toEqual(PASSED)
    expectBytes(owner.retrieve(vectors), file)
    expectBytes(owner.retrieve(without(vectors, [0, 1])), file)
    const { patches } = owner.recover(without(vectors, [0, 5]))
    expectSameVectors([Vector.fromPatch(patches[0]), Vector.fromPatch(patches[5])], [vectors[0], vectors[5]])
  },
)

test('trailing zeros come back, padding is zeros, and the input is not kept', () => {
  const file = new Uint8Array(ROW + 10).fill(7, 0, ROW + 5)
  const { owner, vectors } = disperse(file)
  const original = file.slice()
  file.fill(1)
  expectBytes(owner.retrieve(vectors), original)
  expectBytes(vectors[0].block(1), new Uint8Array(BLOCK).fill(7, 0, 5))
  expectBytes(vectors[3].block(1), new Uint8Array(BLOCK))
})

test('any mix of lost and lying servers gives the file if they are at most k, and an error if more', () => {
  const { owner, vectors, file, random } = dispersed('mix', 3 * BLOCK, { dataShards: 3, parityShards: 2 })
  for (const code of upTo(3 ** 5)) {
    const fates = upTo(5).map((column) => Math.floor(code / 3 ** column) % 3)
    const held = copyOf(vectors).map((vector, column) => {
      if (fates[column] === 1) vector.block(0)[random.int(BLOCK)] ^= 1 + random.int(255)
      return fates[column] === 2 ? undefined : vector
    })
    const bad = upTo(5).filter((column) => fates[column] > 0)
    const { faulty, lostRows, patches } = owner.recover(held)
    if (bad.length > 2) {
      expect(() => owner.retrieve(held)).toThrow(failure('DATA_LOST', /bytes 0 to 12287/))
      expect({ faulty, lostRows }).toEqual({ faulty: [], lostRows: [0] })
      continue
    }
    expectBytes(owner.retrieve(held), file)
    expect({ faulty, lostRows }).toEqual({ faulty: bad, lostRows: [] })
    const repaired = held.map((vector, column) => vector ?? Vector.fromPatch(patches[column]))
    applyAll(repaired, patches)
    expectSameVectors(repaired, vectors)
  }
})

test('damage on every server is repaired while no row has more than k bad blocks, and the rest is named', () => {
  const { owner, vectors, file } = dispersed('everywhere', 7 * ROW)
  const held = copyOf(vectors)
  for (const column of upTo(6)) for (const row of [column, (column + 1) % 6]) held[column].block(row)[9] ^= 1
  expectBytes(owner.retrieve(held), file)
  for (const column of [0, 1, 2]) held[column].block(6)[9] ^= 1
  const { patches, faulty, lostRows } = owner.recover(held)
  expect({ faulty, lostRows }).toEqual({ faulty: upTo(6), lostRows: [6] })
  applyAll(held, patches)
  expectSameVectors(
    held.map((vector) => vector.excerpt(upTo(6))),
    vectors.map((vector) => vector.excerpt(upTo(6))),
  )
  expectBytes(owner.retrieve(held, { offset: 6 * ROW + 3 * BLOCK }), file.subarray(-BLOCK))
})

test('the rows of a failed challenge are recovered from excerpts', () => {
  const { owner, vectors } = dispersed('sampled', 40 * ROW, { samples: 8, maxBytes: 40 * ROW })
  const challenge = owner.challenge()
  const [rows, held] = [challenge.sampledRows(), copyOf(vectors)]
  held[4].block(rows[3]).fill(0)
  expect(owner.verify(challenge, ask(held, challenge)).faulty).toEqual([4])
  applyAll(held, owner.recover(copyOf(held.map((vector) => vector.excerpt(rows))), { rows }).patches)
  expectSameVectors(held, vectors)
})

test('any range is retrieved from excerpts of its rows', () => {
  const { owner, vectors, file, random } = dispersed('ranges', 5 * ROW + 99)
  for (let trial = 0; trial < 100; trial++) {
    const offset = random.int(file.length + 1)
    const length = random.int(Math.min(file.length - offset, random.pick([0, 10, 3 * ROW])) + 1)
    const excerpts = vectors.map((vector) => vector.excerpt(owner.rowsOf(offset, length)))
    const held = without(excerpts, [random.int(6), random.int(6)])
    expectBytes(owner.retrieve(held, { offset, length }), file.subarray(offset, offset + length))
  }
})

describe('other bytes are never returned', () => {
  test('for a whole codeword forged with P', () => {
    const { owner, vectors, random } = dispersed('forged', ROW)
    const codeword = upTo(6).map(() => random.bytes(BLOCK))
    stateOf(owner).scheme.code.encode(codeword)
    for (const [column, vector] of vectors.entries()) xorInto(vector.block(0), codeword[column])
    expect(() => owner.retrieve(vectors)).toThrow(failure('DATA_LOST'))
    expect(owner.recover(vectors)).toMatchObject({ faulty: [], lostRows: [0] })
  })

  test("for a joint rollback, for vectors out of order, or for another file's", () => {
    const { owner, vectors } = dispersed('old', ROW)
    const old = copyOf(vectors)
    applyAll(vectors, owner.delete(5, 100, vectors))
    for (const held of [old, vectors.toReversed(), dispersed('other', ROW).vectors]) {
      expect(() => owner.retrieve(held)).toThrow(failure('DATA_LOST'))
    }
  })
})

test('offsets past 2^31 and 2^32 are updated, appended to, recovered and retrieved', () => {
  // The state of a file of zeros needs no pass over the file, and its rows are recovered from nothing.
  const [size, rowBytes] = [2 ** 32 + 5, 64 * BLOCK]
  const rows = Math.ceil(size / rowBytes)
  const state = stateOf(disperse(new Uint8Array(0), { dataShards: 64, maxBytes: 2 ** 33, tokens: 1 }).owner)
  const versions = Buffer.alloc(rows * 16, newVersion(1))
  const owner = Owner.fromBytes(
    new Owner({ ...state, size, versions, fingerprints: new Uint8Array(rows * 64 * 16) }).toBytes(),
  )
  const touched = [...owner.rowsOf(2 ** 31 - 2, 4), ...owner.rowsOf(2 ** 32 - 2, 4)]
  const vectors = owner.recover(new Array(66), { rows: touched }).patches.map(Vector.fromPatch)
  for (const offset of [2 ** 31 - 2, 2 ** 32 - 2])
    applyAll(vectors, owner.update(offset, Uint8Array.of(1, 2, 3, 4), vectors))
  applyAll(vectors, owner.append(Uint8Array.of(5, 6)))
  const held = without(vectors, [0, 63])
  expect(owner.size).toBe(size + 2)
  expect([...owner.retrieve(held, { offset: 2 ** 31 - 3, length: 6 })]).toEqual([0, 1, 2, 3, 4, 0])
  expect([...owner.retrieve(held, { offset: 2 ** 32 - 3 })]).toEqual([0, 1, 2, 3, 4, 0, 0, 0, 5, 6])
  expect(() => owner.retrieve(held)).toThrow(failure('LIMIT_EXCEEDED'))
})

test('wrong arguments are named', () => {
  const { owner, vectors, file } = dispersed('arguments', 100)
  const cases = [
    [() => disperse('text'), /bytes must be a Uint8Array/],
    [() => disperse(file, null), /options must be an object/],
    [() => disperse(file, { parity: 3 }), /parityShards.*"parity"/],
    [() => disperse(file, { dataShards: 0 }), /dataShards/],
    [() => disperse(file, { dataShards: 200, parityShards: 57 }), /parityShards .* 1 to 56/],
    [() => disperse(file, { samples: 0 }), /samples/],
    [() => disperse(file, { tokens: 100_001 }), /tokens/],
    [() => disperse(file, { maxBytes: 99 }), /maxBytes .* at least 100/],
    [() => owner.retrieve(vectors.slice(1)), /one for each server/],
    [() => owner.retrieve(vectors.map((vector) => vector.toBytes())), /Vector/],
    [() => owner.retrieve(vectors, { offset: 101 }), /offset/],
    [() => owner.retrieve(vectors, { offset: 1, length: 100 }), /pass the end/],
    [() => owner.recover(vectors, { rows: [1] }), /row/],
    [() => owner.recover(vectors, { rows: 0 }), /rows/],
    [() => owner.verify({}, []), /Challenge/],
    [() => owner.renewTokens(-1), /tokens/],
    [() => vectors[0].excerpt([0.5]), /row/],
  ]
  for (const [call, message] of cases) expect(call).toThrow(failure('INVALID_ARGUMENT', message))
  expect(() => disperse(file, { maxBytes: 2 ** 40 })).toThrow(failure('LIMIT_EXCEEDED', /at most 16384000000/))
  expect(() => disperse(file, { maxBytes: 2 ** 33, tokens: 100_000 })).toThrow(
    failure('LIMIT_EXCEEDED', /fewer tokens/),
  )
})
