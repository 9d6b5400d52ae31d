import { describe, expect, test } from 'vitest'
import { Owner, Vector } from '../../src/protocol/index.js'
import { fingerprintOf, tokensOf } from './reference.js'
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
} from './support.js'

const ROW = 4 * BLOCK

/** The unspent tokens of these bytes, by the plain reference. */
function tokensAfresh({ scheme, tokens, spent }, file) {
  const { dataShards, fingerprintKey } = scheme
  const padded = Buffer.concat([file], Math.ceil(file.length / (dataShards * BLOCK)) * dataShards * BLOCK)
  const blocks = upTo(padded.length / BLOCK).map((block) =>
    fingerprintOf(fingerprintKey, padded.subarray(block * BLOCK)),
  )
  const rowsIn = (slot) =>
    slot * dataShards < blocks.length ? [Buffer.concat(blocks.slice(slot * dataShards, (slot + 1) * dataShards))] : []
  return Buffer.concat(
    upTo(tokens.rounds)
      .slice(spent)
      .map((round) => tokensOf(tokens, round, dataShards, rowsIn)),
  )
}

test.each([
  [1, 1, 0, 460],
  [2, 3, 100, 460],
  [3, 2, 30 * BLOCK, 4],
  [4, 2, 50 * BLOCK, 3],
  [5, 1, 35 * BLOCK + 1, 2],
])(
  'after random changes to a %i+%i file of %i bytes, amended tokens equal fresh ones',
  (dataShards, parityShards, size, samples) => {
    const rowBytes = dataShards * BLOCK
    const options = { dataShards, parityShards, samples, tokens: 70, maxBytes: size + 20 * rowBytes }
    let { owner, vectors, file, random } = dispersed(`changes ${size}`, size, options)
    const someLength = (most) =>
      Math.min(most, random.pick([0, 1, random.int(BLOCK), BLOCK, rowBytes, random.int(3 * rowBytes)]))
    for (let step = 1; step <= 60; step++) {
      const offset = Math.min(file.length, random.pick([random.int(file.length + 1), BLOCK * random.int(12)]))
      const kind = random.pick(['update', 'delete', 'append'])
      const bytes = random.bytes(someLength(kind === 'append' ? owner.maxBytes - file.length : file.length - offset))
      if (kind === 'append') {
        applyAll(vectors, owner.append(bytes))
        file = Buffer.concat([file, bytes])
      } else {
        const excerpts = vectors.map((vector) => vector.excerpt(owner.rowsOf(offset, bytes.length)))
        applyAll(
          vectors,
          kind === 'update' ? owner.update(offset, bytes, excerpts) : owner.delete(offset, bytes.length, excerpts),
        )
        file.set(kind === 'update' ? bytes : bytes.fill(0), offset)
      }
      if (random.int(4) === 0) [owner, vectors] = [Owner.fromBytes(owner.toBytes()), copyOf(vectors)]
      expect(audit(owner, vectors)).toEqual(PASSED)
      expectBytes(owner.retrieve(without(vectors, random.shuffle(upTo(vectors.length)).slice(-parityShards))), file)
      if (step % 30 > 0) continue
      const state = stateOf(owner)
      expectBytes(state.tokens.values.subarray(state.spent * dataShards * 16), tokensAfresh(state, file))
      expect(owner.recover(vectors)).toMatchObject({ faulty: [], lostRows: [] })
    }
  },
)

test('an update needs the one block that it changes, and sends blocks to its server and the parity servers alone', () => {
  const { owner, vectors, file } = dispersed('one block', 9 * ROW)
  const offset = 5 * ROW + 2 * BLOCK + 7
  const patches = owner.update(
    offset,
    Uint8Array.of(~file[offset]),
    upTo(6).map((column) => (column === 2 ? vectors[2].excerpt([5]) : undefined)),
  )
  expect(patches.map((patch) => Math.floor(patch.length / BLOCK))).toEqual([0, 0, 1, 0, 1, 1])
  applyAll(vectors, patches)
  expectBytes(owner.retrieve(without(vectors, [2, 3])), file.with(offset, ~file[offset]))
})

describe.each([
  ['an update within a block', (owner, vectors) => owner.update(ROW, Uint8Array.of(1, 2), vectors)],
  ['a delete of a row', (owner, vectors) => owner.delete(0, ROW, vectors)],
  ['an append of a row', (owner) => owner.append(new Uint8Array(ROW).fill(9))],
])('the state before %s', (name, change) => {
  function changed() {
    const { owner, vectors } = dispersed(name, 2 * ROW, { tokens: 64 })
    const old = copyOf(vectors)
    applyAll(vectors, change(owner, vectors))
    return { owner, vectors, old }
  }

  test('is named as stale on any set of servers, up to all n', () => {
    const { owner, vectors, old } = changed()
    for (const bits of upTo(64)) {
      const behind = upTo(6).filter((column) => (bits >> column) & 1)
      const held = vectors.map((vector, column) => (behind.includes(column) ? old[column] : vector))
      expect(audit(owner, held)).toMatchObject({ ok: bits === 0, faulty: behind, stale: behind, collusion: false })
    }
  })

  test('is named by the tokens when all n claim to be current, wherever a block differs', () => {
    const { owner, vectors, old } = changed()
    const challenge = owner.challenge()
    const [honest, outdated] = [ask(vectors, challenge), ask(old, challenge)]
    const sent = honest.map((own, column) =>
      Buffer.concat([own.subarray(0, -BLOCK), outdated[column].subarray(-BLOCK)]),
    )
    const differing = name.startsWith('an update') ? [0, 4, 5] : upTo(6)
    expect(owner.verify(challenge, sent)).toMatchObject({ ok: false, faulty: differing, stale: [] })
  })

  test('is brought up to date by recovery, on any one server', () => {
    const { owner, vectors, old } = changed()
    for (const column of upTo(6)) {
      const held = copyOf(vectors.with(column, old[column]))
      applyAll(held, owner.recover(held).patches)
      expectSameVectors(held, vectors)
    }
  })
})

test('a refused change alters nothing', () => {
  const { owner, vectors } = dispersed('refused', 2 * ROW, { maxBytes: 2 * ROW + 10 })
  const [before, lying] = [owner.toBytes(), copyOf(vectors)]
  // The lie is outside the range, in the last block that the range touches.
  lying[1].block(1)[BLOCK - 1] ^= 1
  const cases = [
    [() => owner.update(10, new Uint8Array(ROW + BLOCK), lying), failure('STORE_FAULT', /column 1 in row 1/)],
    [() => owner.delete(ROW + BLOCK, 1, lying), failure('STORE_FAULT', /column 1 in row 1/)],
    [() => owner.delete(0, 1, without(vectors, [0])), failure('STORE_FAULT', /column 0 in row 0/)],
    [() => owner.update(2 * ROW - 1, new Uint8Array(2), vectors), failure('INVALID_ARGUMENT', /pass the end/)],
    [() => owner.delete(-1, 1, vectors), failure('INVALID_ARGUMENT', /offset/)],
    [() => owner.append(new Uint8Array(11)), failure('LIMIT_EXCEEDED', /maxBytes/)],
    [() => owner.append('text'), failure('INVALID_ARGUMENT', /bytes/)],
  ]
  for (const [call, error] of cases) {
    expect(call).toThrow(error)
    expectBytes(owner.toBytes(), before)
  }
  applyAll(vectors, owner.append(new Uint8Array(10).fill(1)))
  expect(audit(owner, vectors)).toEqual(PASSED)
  const worn = new Owner({ ...stateOf(owner), changes: 2 ** 32 - 1 })
  expect(() => worn.delete(0, 1, vectors)).toThrow(failure('LIMIT_EXCEEDED', /changes/))
})

describe('a patch is refused whole', () => {
  function expectRefusal(vector, patch, error) {
    const before = vector.toBytes()
    expect(() => vector.apply(patch)).toThrow(error)
    expectBytes(vector.toBytes(), before)
  }

  test('when it comes twice, early, late, or to the wrong server', () => {
    const { owner, vectors } = dispersed('order', 2 * ROW)
    const [late] = copyOf([vectors[4]])
    const first = owner.delete(ROW, 5, vectors)
    applyAll(vectors, first)
    const second = owner.delete(0, 2 * ROW, vectors)
    expectRefusal(vectors[4], first[4], failure('CONFLICT', /applied already/))
    expectRefusal(late, second[4], failure('CONFLICT', /row 1 .* earlier patch is missing/))
    expectRefusal(vectors[4], second[5], failure('INVALID_ARGUMENT', /column 5/))
    expectRefusal(dispersed('other', 1).vectors[4], second[4], failure('INVALID_ARGUMENT', /another file/))
    expect(() => Vector.fromPatch(second[4])).toThrow(failure('CONFLICT'))
    applyAll(vectors, second)
    expectRefusal(vectors[4], first[4], failure('CONFLICT', /changed since/))
  })

  test('when it is a repair from before a later change', () => {
    const { owner, vectors } = dispersed('old repair', ROW)
    const { patches } = owner.recover(without(vectors, [0]))
    applyAll(vectors, owner.delete(0, 5, vectors))
    expectRefusal(vectors[0], patches[0], failure('CONFLICT', /changed since/))
  })

  test('when it comes from an old copy of the owner state', () => {
    const { owner, vectors } = dispersed('restored', ROW)
    const restored = Owner.fromBytes(owner.toBytes())
    applyAll(vectors, owner.delete(0, 5, vectors))
    applyAll(vectors, owner.append(Uint8Array.of(1)))
    const changes = [
      restored.delete(BLOCK, 5, vectors),
      restored.append(Uint8Array.of(2)),
      restored.append(Uint8Array.of(3)),
    ]
    for (const patches of changes) expectRefusal(vectors[5], patches[5], failure('CONFLICT', /old copy/))
  })
})

describe('a challenge that is verified after a change', () => {
  function pending() {
    const file = dispersed('pending', 20 * ROW, { samples: 5 })
    const challenge = file.owner.challenge()
    return { ...file, challenge, early: ask(file.vectors, challenge) }
  }

  test('is judged as usual if no sampled row changed, whenever the servers answered', () => {
    const { owner, vectors, challenge, early, random } = pending()
    const rows = challenge.sampledRows()
    applyAll(vectors, owner.delete(upTo(20).find((row) => !rows.includes(row)) * ROW, 9, vectors))
    applyAll(vectors, owner.append(random.bytes(20 * ROW)))
    expect(owner.verify(challenge, early)).toEqual(PASSED)
    vectors[3].block(rows[0])[0] ^= 1
    expect(owner.verify(challenge, ask(vectors, challenge)).faulty).toEqual([3])
  })

  test('is refused, and accuses nobody, if a sampled row changed', () => {
    const { owner, vectors, challenge, early } = pending()
    applyAll(vectors, owner.delete(challenge.sampledRows()[0] * ROW, 9, vectors))
    for (const responses of [early, ask(vectors, challenge)]) {
      expect(() => owner.verify(challenge, responses)).toThrow(failure('CONFLICT', /new challenge/))
    }
  })
})
