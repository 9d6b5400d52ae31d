import { expect, test } from 'vitest'
import { addMasks, amend, deriveRound, drawSample, encodeRows, sumBlocks, sumMasks } from '../../src/kernels/tokens.js'
import { BLOCK, failure } from './support.js'

const bytes = (length) => new Uint8Array(length)
const shared = bytes(BLOCK)

const amendment = {
  seed: bytes(32),
  slotCount: 4,
  samples: 2,
  firstRound: 0,
  tokens: bytes(32),
  slots: Uint32Array.of(1),
  fingerprints: bytes(16),
}
const sum = {
  alpha: bytes(16),
  columns: bytes(1),
  keys: bytes(32),
  places: Float64Array.of(0, 0, 1),
  output: bytes(BLOCK),
}
const encoding = {
  dataShards: 1,
  points: Uint8Array.of(0, 1),
  fingerprintKey: bytes(16),
  maskKey: bytes(32),
  offset: 0,
  bytes: bytes(10),
  columns: [bytes(BLOCK), shared],
  fingerprints: bytes(16),
}

test.each([
  [
    'amend',
    amend,
    amendment,
    [
      { seed: bytes(31) },
      { samples: 5 },
      { slotCount: 2 ** 31, samples: 2 ** 30 },
      { tokens: bytes(17) },
      { fingerprints: bytes(0) },
      { fingerprints: amendment.tokens },
    ],
  ],
  [
    'sumMasks',
    sumMasks,
    sum,
    [
      { keys: bytes(33) },
      { output: bytes(16) },
      { places: Float64Array.of(0, 0, 0) },
      { places: Float64Array.of(2 ** 48, 0, 1) },
      { places: Float64Array.of(0, Number.NaN, 1) },
    ],
  ],
  [
    'encodeRows',
    encodeRows,
    encoding,
    [
      { dataShards: 0 },
      { dataShards: 3 },
      { points: bytes(2) },
      { offset: -1 },
      { offset: BLOCK - 1 },
      { bytes: shared },
      { columns: [shared, shared] },
      { fingerprints: bytes(0) },
    ],
  ],
])('%s refuses wrong sizes, ranges and overlaps', (_, call, right, faults) => {
  call(right)
  for (const fault of faults) expect(() => call({ ...right, ...fault })).toThrow(failure('INVALID_ARGUMENT'))
})

test('the other bindings refuse them too', () => {
  const calls = [
    () => deriveRound(bytes(0), 0),
    () => drawSample(bytes(32), 3, 4),
    () => addMasks(bytes(32), 0, 255, [bytes(BLOCK), bytes(BLOCK)]),
    () => addMasks(bytes(32), 0, 0, [shared, shared]),
    () => sumBlocks(bytes(16), [0], [shared]),
    () => sumBlocks(bytes(16), [1, 2], [shared]),
    () => sumBlocks(bytes(16), [1], [bytes(16)]),
  ]
  for (const call of calls) expect(call).toThrow(failure('INVALID_ARGUMENT'))
})
