import { at } from '../common/check.js'
import { equalBytes } from '../common/codec.js'
import { codeOf } from '../common/errors.js'
import { BlockState } from '../kernels/rows.js'
import { BLOCK_BYTES } from '../stores/store.js'
import { objectBytes, type Segment } from './format/geometry.js'
import { segmentName, tagsName } from './format/objects.js'
import { KEY_OBJECT } from './format/tags.js'
import type { Inspection } from './inspection.js'
import { blockFault, readPart, salvage, sizeFault } from './io/blocks.js'
import { codingOf, spanOf } from './io/coding.js'
import type { Column } from './io/columns.js'
import { Faults, fault, faultFrom, type StoreReport } from './reports.js'
import { keyObjects, tagSegment } from './tags.js'

/** What checking some objects found, and what was still wrong afterwards. */
export class Verdict {
  readonly found = new Faults()
  readonly left = new Faults()

  merge(other: Verdict): void {
    this.found.add(...other.found.list())
    this.left.add(...other.left.list())
  }

  /** A fault that stays. */
  add(report: StoreReport | undefined): void {
    this.found.add(report)
    this.left.add(report)
  }
}

/** Replaces a store's object. False if the store refused it, and may therefore still hold the buffer. */
async function rewrite(
  inspection: Inspection,
  column: Column,
  name: string,
  bytes: Uint8Array,
  problem: StoreReport,
  verdict: Verdict,
): Promise<boolean> {
  verdict.found.add(problem)
  try {
    if (column.fault) verdict.left.add(problem)
    else await column.store.write(name, bytes, { signal: inspection.signal })
    return true
  } catch (error) {
    const { detail } = faultFrom(column, error)
    verdict.left.add({ ...problem, detail: `${problem.detail}, and writing it failed: ${detail}` })
    if (codeOf(error) === 'STORE_UNREACHABLE') inspection.failed(column, error)
    return false
  }
}

/** Compares each store's copy of an object with the right bytes, and if `mend` is set replaces those that differ. */
export async function scrubObject(
  inspection: Inspection,
  name: string,
  bytesFor: (column: number) => Uint8Array,
  mend: boolean,
): Promise<Verdict> {
  const verdict = new Verdict()
  const scrub = async (column: Column): Promise<void> => {
    const right = bytesFor(column.column)
    const stored = new Uint8Array(right.length)
    let problem = column.fault
    if (inspection.reaches(column)) {
      try {
        const size = await column.store.read(name, 0, stored, { signal: inspection.signal })
        problem = sizeFault(column, name, size, right.length)
        if (!equalBytes(stored, right)) problem ??= fault(column, 'corrupt', `${name} has wrong bytes`)
      } catch (error) {
        problem = inspection.failed(column, error)
      }
    }
    if (problem && mend) await rewrite(inspection, column, name, right, problem, verdict)
    else verdict.add(problem)
  }
  await Promise.all(inspection.columns.map(scrub))
  return verdict
}

const keyVerdicts = new WeakMap<Inspection, Promise<Verdict>>()

/** `scrubObject` for the stores' copies of the public key, once for all the files of an inspection. */
export function scrubKeyObjects(inspection: Inspection, mend: boolean): Promise<Verdict> {
  const verdict =
    keyVerdicts.get(inspection) ??
    keyObjects(inspection.context).then((bytesFor) => scrubObject(inspection, KEY_OBJECT, bytesFor, mend))
  keyVerdicts.set(inspection, verdict)
  return verdict
}

/** One store's object of a segment, as far as it could be read. */
interface Copy {
  readonly column: Column
  readonly bytes: Uint8Array
  readonly states: Uint8Array
  readonly problem: StoreReport | undefined
  /** The store may hold good blocks that were not read. */
  readonly unread: boolean
}

async function readCopy(inspection: Inspection, column: Column, segment: Segment, states: Uint8Array): Promise<Copy> {
  const take = (): Uint8Array => inspection.buffers.take(objectBytes(segment.rows))
  const unread = (problem: StoreReport | undefined): Copy => ({
    column,
    bytes: take().fill(0),
    states,
    problem,
    unread: true,
  })
  if (!inspection.reaches(column)) return unread(column.fault)
  try {
    const bytes = take()
    const { filled, fault: problem } = await readPart(column, segment, 0, bytes, inspection.signal)
    states.fill(BlockState.unchecked, 0, Math.floor(filled / BLOCK_BYTES))
    return { column, bytes: bytes.fill(0, filled), states, problem, unread: false }
  } catch (error) {
    return unread(inspection.failed(column, error))
  }
}

/**
 * Checks every byte of a segment on every store and, if `mend` is set, rewrites the objects that it can improve.
 * `live` marks the rows that some version uses. In the result, `done` marks the rows that can be restored.
 */
export async function scrubSegment(
  inspection: Inspection,
  segment: Segment,
  { live, tagged }: { readonly live: Uint8Array; readonly tagged: boolean },
  mend: boolean,
): Promise<{ verdict: Verdict; done: Uint8Array }> {
  const { context, columns, signal } = inspection
  const { rows } = segment
  const states = new Uint8Array(columns.length * rows)
  const done = new Uint8Array(rows)
  const copies = await Promise.all(
    columns.map((column, index) =>
      readCopy(inspection, column, segment, states.subarray(index * rows, (index + 1) * rows)),
    ),
  )
  const objects = copies.map(({ bytes }) => bytes)
  const rebuild = (): Promise<boolean[]> =>
    codingOf(context).codec.mend(spanOf(context, segment), objects, states, done)
  const badTrailers = await rebuild()
  const unreadable = copies.filter((copy) => copy.unread && inspection.reaches(copy.column))
  if (done.includes(0) && unreadable.length > 0) {
    for (const copy of unreadable) await salvage(copy.column, segment, 0, copy.bytes, copy.states, signal)
    // The second pass opens every row again, and finds good the blocks that the first has already replaced.
    const before = states.slice()
    states.set(before.map((state) => (state === BlockState.good ? BlockState.unchecked : state)))
    await rebuild()
    for (const [index, state] of before.entries()) if (state === BlockState.bad) states[index] = state
  }

  const verdict = new Verdict()
  const whole = !done.includes(0)
  // Tags are made only from the original blocks, which are known only while no row is lost.
  if (tagged && whole) {
    verdict.merge(await scrubObject(inspection, tagsName(segment), await tagSegment(context, segment, objects), mend))
  }
  const conclude = async ({ column, bytes, states: own, problem: early, unread }: Copy): Promise<void> => {
    const wrong = (row: number): boolean => own[row] === BlockState.bad || own[row] === BlockState.absent
    const mended = done.some((isDone, row) => isDone === 1 && wrong(row))
    const beyondRepair = done.some((isDone, row) => isDone === 0 && live[row] === 1 && wrong(row))
    const damaged = mended || beyondRepair || at(badTrailers, column.column)
    const problem = early ?? (damaged ? blockFault(column, segment) : undefined)
    let reusable = true
    // With rows lost, an object is rewritten only if that restores a block and can destroy none.
    if (problem && mend && (whole || (mended && !unread))) {
      reusable = await rewrite(inspection, column, segmentName(segment), bytes, problem, verdict)
      if (beyondRepair) verdict.left.add(blockFault(column, segment))
    } else verdict.add(problem)
    if (reusable) inspection.buffers.give(bytes)
  }
  await Promise.all(copies.map(conclude))
  return { verdict, done }
}
