import type { Amendment, MaskSum, RowEncoding } from '../../index.js'
import { addon } from './addon.js'
import { native, refusal } from './level.js'

export type { Amendment, MaskSum }

export const BLOCK_BYTES = 4096
export const ELEMENT_BYTES = 16
/** The largest sample that the addon draws. */
export const MAX_SAMPLES: number = 2 ** 24

export function deriveRound(seed: Uint8Array, round: number): { alpha: Uint8Array; permutationKey: Uint8Array } {
  const bytes = new Uint8Array(48)
  native(() => addon.deriveRound(seed, round, bytes))
  return { alpha: bytes.slice(0, ELEMENT_BYTES), permutationKey: bytes.slice(ELEMENT_BYTES) }
}

/** φ(1), …, φ(samples), for the permutation φ of [0, slots) that the key selects. */
export function drawSample(permutationKey: Uint8Array, slots: number, samples: number): Uint32Array {
  const sample = new Uint32Array(samples)
  if (samples > 0) native(() => addon.drawSample(permutationKey, slots, sample))
  return sample
}

function refuse(error: unknown): never {
  throw refusal(error)
}

export function amend(amendment: Amendment): void {
  native(() => addon.amendTokens(amendment))
}

export function amendAsync(amendment: Amendment): Promise<void> {
  return native(() => addon.amendTokensAsync(amendment)).catch(refuse)
}

export function sumMasks(sum: MaskSum): void {
  native(() => addon.aggregateMasks(sum))
}

export function sumMasksAsync(sum: MaskSum): Promise<void> {
  return native(() => addon.aggregateMasksAsync(sum)).catch(refuse)
}

export function sumPadsAsync(sum: MaskSum): Promise<void> {
  return native(() => addon.aggregatePads(sum)).catch(refuse)
}

/** XORs a row's masks into `blocks`, which are those of the columns from `firstColumn` on. */
export function addMasks(key: Uint8Array, row: number, firstColumn: number, blocks: Uint8Array[]): void {
  native(() => addon.addMasks(key, row, firstColumn, blocks))
}

/** Σ α^position · block. */
export function sumBlocks(alpha: Uint8Array, positions: number[], blocks: Uint8Array[]): Uint8Array {
  const output = new Uint8Array(BLOCK_BYTES)
  native(() => addon.sumBlocks(alpha, positions, blocks, output))
  return output
}

export function encodeRows(encoding: RowEncoding): void {
  native(() => addon.encodeRows(encoding))
}
