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

/** Terms as the addon takes them, with room for a sum of `sumBytes` for each column. */
export function packSum<Term extends Pick<Mask, 'key' | 'position'>>(
  alpha: Uint8Array,
  columns: readonly number[],
  terms: readonly Term[],
  placeOf: (term: Term) => [number, number],
  sumBytes: number,
): MaskSum {
  const keys = new Uint8Array(terms.length * KEY_BYTES)
  const places = new Float64Array(terms.length * 3)
  terms.forEach((term, index) => {
    keys.set(term.key, index * KEY_BYTES)
    places.set([...placeOf(term), term.position], index * 3)
  })
  const output = new Uint8Array(columns.length * sumBytes)
  return { alpha: Uint8Array.from(alpha), columns: Uint8Array.from(columns), keys, places, output }
}

function pack(alpha: Uint8Array, columns: readonly number[], masks: readonly Mask[]): MaskSum {
  return packSum(alpha, columns, masks, ({ row, version }) => [row, version], BLOCK_BYTES)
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
