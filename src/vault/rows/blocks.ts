import { codeOf } from '../../common/errors.js'
import { throwIfLocal } from '../../common/local-trouble.js'
import { BlockState } from '../../kernels/rows.js'
import { fault, type StoreReport } from '../../stores/faults.js'
import type { StoreOptions } from '../../stores/store.js'
import { BLOCK_BYTES } from '../../stores/store.js'
import { objectBytes, segmentName } from '../../stores/vault-objects.js'
import type { Column } from '../columns/survey.js'
import type { Segment } from '../format/geometry.js'

/** A dead disk fails every read, and slowly. Bad sectors come in short runs. */
const MAX_FAILURES_IN_A_ROW = 64

/** The fault, if any, in the size that a store gave for an object. */
export function sizeFault(
  column: Column,
  name: string,
  size: number | undefined,
  expected: number,
): StoreReport | undefined {
  if (size === undefined) return fault(column, 'missing', `it does not have ${name}`)
  return size === expected ? undefined : fault(column, 'corrupt', `${name} has ${size} bytes, not ${expected}`)
}

export function blockFault(column: Column, segment: Segment): StoreReport {
  return fault(column, 'corrupt', `${segmentName(segment)} has wrong bytes`)
}

/** Reads part of a segment's object. Gives how many bytes of `into` were filled, and any fault in the object's size. */
export async function readPart(
  column: Column,
  segment: Segment,
  offset: number,
  into: Uint8Array,
  signal: AbortSignal | undefined,
  onMoved?: StoreOptions['onMoved'],
): Promise<{ filled: number; fault: StoreReport | undefined }> {
  const name = segmentName(segment)
  const size = await column.store.read(name, offset, into, { signal, onMoved })
  const filled = Math.max(0, Math.min(into.length, (Number(size) || 0) - offset))
  return { filled, fault: sizeFault(column, name, size, objectBytes(segment.rows)) }
}

/** Reads what it can of an object that has unreadable sectors, block by block, marking each success in `states`. */
export async function salvage(
  column: Column,
  segment: Segment,
  firstBlock: number,
  into: Uint8Array,
  states: Uint8Array,
  signal: AbortSignal | undefined,
): Promise<void> {
  for (let row = 0, failures = 0; row < states.length && failures < MAX_FAILURES_IN_A_ROW; row++) {
    const block = new Uint8Array(BLOCK_BYTES)
    try {
      const { filled } = await readPart(column, segment, (firstBlock + row) * BLOCK_BYTES, block, signal)
      if (filled < BLOCK_BYTES) return
      into.set(block, row * BLOCK_BYTES)
      states[row] = BlockState.unchecked
      failures = 0
    } catch (error) {
      if (codeOf(error) === 'ABORTED') throw error
      throwIfLocal(error)
      if (codeOf(error) !== 'STORE_FAULT') return
      failures++
    }
  }
}
