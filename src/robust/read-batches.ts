// Reads data blocks in order, a few objects ahead.
import { forEachAhead, mapAhead } from '../common/async.js'
import { at } from '../common/check.js'
import { BLOCK_BYTES, openSlots, SLOT_BYTES } from '../kernels/robust.js'
import { bytesOf, type Extent, idsOf, piecesOf, totalBlocks } from './extents.js'
import { dataObject } from './object-names.js'
import { type Condition, type Operation, type Ring, sequence, slotsAt, WRITING } from './operation.js'
import type { Parity } from './parity.js'

const OBJECTS_AT_ONCE = 8

/** Blocks of one span, read and decrypted. */
export interface Batch {
  readonly pieces: readonly Extent[]
  readonly slots: Uint8Array
  /** The positions of the slots that were not authentic, and are zero. */
  readonly damaged: readonly number[]
  /** The objects that are not as they were written, whether or not these blocks suffered. */
  readonly faults: ReadonlyMap<string, Condition>
}

/** Thrown where damage must be repaired before the work can go on. It never leaves this folder. */
export class Damaged extends Error {}

function* batched(extents: readonly Extent[], limit: number): Generator<Extent[]> {
  let pieces: Extent[] = []
  let blocks = 0
  for (const piece of piecesOf(extents)) {
    if (blocks > 0 && (blocks + piece.count > limit || piece.span !== pieces[0]?.span)) {
      yield pieces
      pieces = []
      blocks = 0
    }
    pieces.push(piece)
    blocks += piece.count
  }
  if (blocks > 0) yield pieces
}

async function readBatch(op: Operation, pieces: readonly Extent[], slots: Uint8Array): Promise<Batch> {
  const damaged: number[] = []
  const faults = new Map<string, Condition>()
  let next = 0
  await forEachAhead(pieces, OBJECTS_AT_ONCE, async ({ write, first, count }) => {
    const start = next
    next += count
    const object = dataObject(op.key, write, first)
    const own = slotsAt(slots, start, start + count)
    const condition = await op.readSlots(object, first, own)
    if (condition !== 'whole') faults.set(object.name, condition)
    for (const position of await openSlots(object.key, sequence(first, count), own)) damaged.push(start + position)
  })
  return { pieces, slots, damaged: damaged.sort((a, b) => a - b), faults }
}

/** A batch is valid until the next is asked for. */
export function readBatches(op: Operation, extents: readonly Extent[], ring: Ring): AsyncGenerator<Batch> {
  const limit = Math.min(totalBlocks(extents), ring.blocks)
  let count = 0
  return mapAhead(batched(extents, limit), ring.buffers, (pieces) => {
    const slots = op.buffer(`${ring.name} ${count++ % ring.buffers}`, limit)
    return readBatch(op, pieces, slotsAt(slots, 0, totalBlocks(pieces)))
  })
}

/** Batches without damage. A damaged block is replaced by the substitute for its id, and throws `Damaged` if it has none. */
export async function* soundBatches(
  op: Operation,
  extents: readonly Extent[],
  ring: Ring,
  substitutes?: ReadonlyMap<number, Uint8Array>,
): AsyncGenerator<Batch> {
  for await (const batch of readBatches(op, extents, ring)) {
    const ids = batch.damaged.length > 0 ? idsOf(batch.pieces) : []
    for (const position of batch.damaged) {
      const substitute = substitutes?.get(at(ids, position))
      if (!substitute) throw new Damaged()
      slotsAt(batch.slots, position).set(substitute)
    }
    yield batch
  }
}

/**
 * Adds stored blocks to their groups' parity. Addition is XOR, so adding a block again takes it out. This uses the same
 * buffers as a `BlockWriter`, so none may be running in this operation.
 */
export async function addExtents(op: Operation, parity: Parity, extents: readonly Extent[]): Promise<void> {
  for await (const { slots, pieces } of soundBatches(op, extents, WRITING)) await parity.add(slots, idsOf(pieces))
}

/** Moves the file's bytes to the front of the batch's buffer, dropping the tags and padding, and returns them. */
export function pack({ pieces, slots }: Batch): Uint8Array {
  let length = 0
  let from = 0
  for (const piece of pieces) {
    for (let left = bytesOf(piece); left > 0; left -= BLOCK_BYTES, from += SLOT_BYTES) {
      const bytes = Math.min(left, BLOCK_BYTES)
      slots.copyWithin(length, from, from + bytes)
      length += bytes
    }
  }
  return slots.subarray(0, length)
}
