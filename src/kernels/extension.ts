import { checkBytes, checkInteger, invalid } from '../common/check.js'
import { addon } from './addon.js'
import { native } from './level.js'

const ELEMENT_BYTES = 16
const MAX_BLOCK_BYTES = 2 ** 30
const MAX_POSITION = 2 ** 20

function countBlocks(blocks: Uint8Array, blockSize: number): number {
  checkInteger('blockSize', blockSize, ELEMENT_BYTES, MAX_BLOCK_BYTES)
  if (blockSize % ELEMENT_BYTES !== 0) throw invalid('blockSize', `a multiple of ${ELEMENT_BYTES}`, blockSize)
  const { length } = checkBytes('blocks', blocks)
  if (length % blockSize !== 0) throw invalid('The length of blocks', `a multiple of ${blockSize}`, length)
  return length / blockSize
}

/** Σ α^q · (block q) for q = 1, 2, …, in GF(2^128). `blocks` are concatenated, and the result is one block. */
export function aggregate(alpha: Uint8Array, blocks: Uint8Array, blockSize: number): Uint8Array {
  checkBytes('alpha', alpha, ELEMENT_BYTES)
  countBlocks(blocks, blockSize)
  const output = new Uint8Array(blockSize)
  native(() => addon.aggregate(alpha, blocks, output))
  return output
}

/** Σ α^position · block, off the event loop. `blocks` is not copied, so no user code may be able to reach it. */
export async function aggregateAt(
  alpha: Uint8Array,
  blocks: Uint8Array,
  blockBytes: number,
  positions: readonly number[],
): Promise<Uint8Array> {
  checkBytes('alpha', alpha, ELEMENT_BYTES)
  countBlocks(blocks, blockBytes)
  const checked = Array.from(positions, (position) => checkInteger('A position', position, 1, MAX_POSITION))
  const output = new Uint8Array(blockBytes)
  await native(() => addon.aggregateAt(alpha, blocks, checked, output))
  return output
}

/** Σ key^j · (element j) of each block, in GF(2^128). `blocks` are concatenated; the result has 16 bytes for each. */
export function fingerprint(key: Uint8Array, blocks: Uint8Array, blockSize: number): Uint8Array {
  checkBytes('key', key, ELEMENT_BYTES)
  const output = new Uint8Array(countBlocks(blocks, blockSize) * ELEMENT_BYTES)
  native(() => addon.fingerprint(key, blocks, blockSize, output))
  return output
}
