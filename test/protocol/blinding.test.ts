import { expect, test } from 'vitest'
import { addMasks } from '../../src/kernels/tokens.js'
import { Owner } from '../../src/protocol/index.js'
import { parseEntries } from '../../src/protocol/patch.js'
import { maskKeys, versionOf } from '../../src/protocol/state.js'
import { byteInverse, byteProduct, parityMatrix, xor } from './reference.js'
import { applyAll, BLOCK, copyOf, dispersed, stateOf, upTo } from './support.js'

const [M, K] = [4, 2]

/** What colluding servers would try: solve data · P = parity over every byte of a row. */
function solveForP(blocks) {
  const equations = upTo(BLOCK).map((place) => blocks.map((block) => block[place]))
  for (const pivot of upTo(M)) {
    const found = equations.findIndex((equation, index) => index >= pivot && equation[pivot] !== 0)
    ;[equations[pivot], equations[found]] = [equations[found], equations[pivot]]
    const scale = byteInverse(equations[pivot][pivot])
    const unit = equations[pivot].map((value) => byteProduct(value, scale))
    for (const [index, equation] of equations.entries()) {
      equations[index] =
        index === pivot ? unit : equation.map((value, at) => value ^ byteProduct(equation[pivot], unit[at]))
    }
  }
  const fits = equations.slice(M).every((equation) => equation.every((value) => value === 0))
  return { fits, matrix: equations.slice(0, M).map((equation) => equation.slice(M)) }
}

const rowOf = (vectors, row) => vectors.map((vector) => vector.block(row).slice())
const difference = (one, other) => one.map((block, column) => xor(block, other[column]))

function expectHidden(owner, blocks) {
  const { fits, matrix } = solveForP(blocks)
  expect(fits).toBe(false)
  expect(matrix).not.toEqual(parityMatrix(stateOf(owner).scheme.points, M))
}

test('P can be solved for from unblinded parity', () => {
  const { owner, vectors } = dispersed('open', M * BLOCK)
  const [state, blocks] = [stateOf(owner), rowOf(vectors, 0)]
  addMasks(maskKeys(state.key)(versionOf(state, 0)), 0, M, blocks.slice(M))
  expect(solveForP(blocks)).toEqual({ fits: true, matrix: parityMatrix(state.scheme.points, M) })
})

test('P cannot be solved for from blinded parity, nor from the difference of two rows', () => {
  const { owner, vectors } = dispersed('blind', 2 * M * BLOCK)
  expectHidden(owner, rowOf(vectors, 0))
  expectHidden(owner, difference(rowOf(vectors, 0), rowOf(vectors, 1)))
})

test('P cannot be solved for from the patches of an update, or of an append to a partial row', () => {
  const { owner, vectors, random } = dispersed('patches', M * BLOCK + 1)
  for (const change of [
    () => owner.update(0, random.bytes(M * BLOCK), vectors),
    () => owner.append(random.bytes(M * BLOCK - 1)),
  ]) {
    const blocks = change().map((patch) => parseEntries(patch).entries[0].block)
    expectHidden(owner, blocks)
  }
})

test.each([
  ['updates', 0, (owner, bytes, vectors) => owner.update(0, bytes, vectors)],
  ['appends', 1, (owner, bytes) => owner.append(bytes)],
])('two %s from one saved owner state share no mask', (name, row, change) => {
  const { owner, vectors, random } = dispersed(name, M * BLOCK)
  const [one, other] = [0, 1].map(() => {
    const held = copyOf(vectors)
    applyAll(held, change(Owner.fromBytes(owner.toBytes()), random.bytes(M * BLOCK), held))
    return rowOf(held, row)
  })
  expectHidden(owner, difference(one, other))
})

test('no two parity blocks of a file of zeros are alike, before or after a change', () => {
  const { owner, vectors } = dispersed('zeros', 3 * M * BLOCK)
  const masks = upTo(2).flatMap(() => {
    applyAll(vectors, owner.delete(0, owner.size, vectors))
    return upTo(3).flatMap((row) => rowOf(vectors, row).slice(M).map(String))
  })
  expect(new Set(masks).size).toBe(2 * 3 * K)
})
