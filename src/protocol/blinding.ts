import { KEY_BYTES } from '../common/crypto.js'
import { BLOCK_BYTES, type MaskSum, sumMasks, sumMasksAsync } from '../kernels/tokens.js'
import { split } from './bytes.js'

/** Names the masks of one sampled row. `position` is its q, counted from 1. */
export interface Mask {
  readonly key: Uint8Array
  readonly row: number
  readonly version: number
  readonly position: number
}

function pack(alpha: Uint8Array, columns: readonly number[], masks: readonly Mask[]): MaskSum {
  const keys = new Uint8Array(masks.length * KEY_BYTES)
  const places = new Float64Array(masks.length * 3)
  masks.forEach(({ key, row, version, position }, index) => {
    keys.set(key, index * KEY_BYTES)
    places.set([row, version, position], index * 3)
  })
  const output = new Uint8Array(columns.length * BLOCK_BYTES)
  return { alpha: Uint8Array.from(alpha), columns: Uint8Array.from(columns), keys, places, output }
}

/** For each column, Σ α^position · mask: what blinding adds to that column's response. */
export function aggregateMasks(alpha: Uint8Array, columns: readonly number[], masks: readonly Mask[]): Uint8Array[] {
  const sum = pack(alpha, columns, masks)
  if (masks.length > 0 && columns.length > 0) sumMasks(sum)
  return split(sum.output, BLOCK_BYTES)
}

export async function aggregateMasksAsync(
  alpha: Uint8Array,
  columns: readonly number[],
  masks: readonly Mask[],
): Promise<Uint8Array[]> {
  const sum = pack(alpha, columns, masks)
  if (masks.length > 0 && columns.length > 0) await sumMasksAsync(sum)
  return split(sum.output, BLOCK_BYTES)
}
