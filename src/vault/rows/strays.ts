import { at } from '../../common/check.js'
import { BlockState } from '../../kernels/rows.js'
import { BLOCK_BYTES } from '../../stores/store.js'

/** An authentic object that lies on another column's store, as happens where a store was given a wrong marker. */
export interface Stray {
  /** The column whose store has it. */
  readonly holder: number
  /** The column that it was sealed for. */
  readonly home: number
  /** A copy, since the holder's buffer may be changed. */
  readonly bytes: Uint8Array
}

/** The strays that stand in for a column whose own store lacks its object. `homes` says what each store's was sealed for. */
export function straysAmong(homes: readonly (number | undefined)[], objects: readonly Uint8Array[]): Stray[] {
  return homes.flatMap((home, holder) =>
    home === undefined || homes[home] === home ? [] : [{ holder, home, bytes: at(objects, holder).slice() }],
  )
}

/** Puts a stray's blocks in their own column, in the rows that are not `done` and have no good block there. */
export function lend(stray: Uint8Array, column: Uint8Array, states: Uint8Array, done: Uint8Array): void {
  for (const [row, isDone] of done.entries()) {
    if (isDone === 1 || states[row] === BlockState.good) continue
    column.set(stray.subarray(row * BLOCK_BYTES, (row + 1) * BLOCK_BYTES), row * BLOCK_BYTES)
    states[row] = BlockState.unchecked
  }
}
