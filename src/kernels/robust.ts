import { addon } from './addon.js'
import { native } from './level.js'

/** The bytes of a file that a block holds. */
export const BLOCK_BYTES = 4096
/** A block and its tag, as stored and as kept in memory. */
export const SLOT_BYTES = 4112

/** The parity of a span. Row r of group g is the slot `places[g × height + r]`. */
export interface ParitySlots {
  readonly slots: Uint8Array
  readonly places: Uint32Array
  readonly height: number
}

/** A group to finish: its undamaged parity rows, and the columns of its lost blocks. */
export interface GroupLoss {
  readonly group: number
  readonly sound: number[]
  readonly columns: number[]
}

/** The key's permutation number `index` of the numbers below `length`. */
export function permutation(key: Uint8Array, index: number, length: number): Uint32Array {
  const order = new Uint32Array(length)
  if (length > 0) native(() => addon.robustPermute(key, index, order))
  return order
}

export function sealSlots(key: Uint8Array, first: number, slots: Uint8Array): Promise<void> {
  return native(() => addon.robustSeal(key, first, slots))
}

/** Opens each slot as the block of its index. Those that are not authentic are zeroed, and their positions returned. */
export function openSlots(key: Uint8Array, indices: Uint32Array, slots: Uint8Array): Promise<number[]> {
  return native(() => addon.robustOpen(key, indices, slots))
}

/** Adds blocks to their groups' parity. Adding a block again takes it out. One call at a time may hold `parity`. */
export function addToParity(
  parity: ParitySlots,
  slots: Uint8Array,
  groups: Uint32Array,
  columns: Uint8Array,
): Promise<void> {
  return native(() => addon.robustAdd(parity.slots, parity.places, parity.height, slots, groups, columns))
}

/**
 * Finishes groups to whose stored parity every surviving block has been added. The block of `columns[i]` replaces row
 * `sound[i]`, and damaged rows are restored. Resolves to whether the spare rows agree with the result.
 */
export function solveGroups(parity: ParitySlots, groups: GroupLoss[]): Promise<boolean> {
  return native(() => addon.robustSolve(parity.slots, parity.places, parity.height, groups))
}
