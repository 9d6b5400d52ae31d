import type * as Addon from '../../index.js'
import { addon } from './addon.js'

export type RowSpan = Addon.RowSpan
export type RowCodec = Addon.RowCodec

/** What is known of a block. A table of states has one byte for each block, column after column. */
export const BlockState = { absent: 0, unchecked: 1, good: 2, bad: 3 } as const

/** Seals, opens and mends a vault's rows. Its methods work in place, on buffers that never reach a user. */
export function createRowCodec(
  dataColumns: number,
  parityColumns: number,
  points: Uint8Array,
  fingerprintKey: Uint8Array,
): RowCodec {
  return new addon.RowCodec(dataColumns, parityColumns, points, fingerprintKey)
}

/** Copies bytes into the blocks of the data columns, row after row, after `filled` others. Gives how many there were. */
export function deal(bytes: Uint8Array, columns: Uint8Array[], filled: number): number {
  return addon.deal(bytes, columns, filled)
}
