import { at } from '../../common/check.js'
import { BlockState } from '../../kernels/rows.js'
import { fault, type StoreReport } from '../../stores/faults.js'
import { BLOCK_BYTES } from '../../stores/store.js'
import { FINGERPRINT_BYTES, objectBytes, segmentName, tagsName } from '../../stores/vault-objects.js'
import { columnOfTrailer } from '../columns/column-proof.js'
import type { Column } from '../columns/survey.js'
import { codingOf, spanOf } from '../format/coding.js'
import type { Segment } from '../format/geometry.js'
import { blockFault, readPart, salvage } from '../rows/blocks.js'
import { lend, type Stray, straysAmong } from '../rows/strays.js'
import { tagSegment } from '../rows/tags.js'
import type { Inspection } from './inspection.js'
import { rewrite, scrubObject, Verdict } from './scrub-objects.js'

/** One store's object of a segment, as far as it could be read. */
interface Copy {
  readonly column: Column
  readonly bytes: Uint8Array
  readonly states: Uint8Array
  readonly problem: StoreReport | undefined
  /** The store may hold good blocks that were not read. */
  readonly unread: boolean
}

/** A segment's objects, with every row that could be opened put right. */
interface Rebuilt {
  readonly copies: readonly Copy[]
  /** A byte for each row: 1 if it could be opened. */
  readonly done: Uint8Array
  readonly badTrailers: readonly boolean[]
  readonly strays: readonly Stray[]
  readonly fingerprints: Uint8Array | undefined
}

export interface ScrubbedSegment {
  readonly verdict: Verdict
  /** Marks the rows that can be restored. */
  readonly done: Uint8Array
  /** The rows of the write that were wrong, for each column that had nothing else wrong. */
  readonly wrongRows: ReadonlyMap<number, readonly number[]>
  /** Those of its data blocks, row after row, if enough trailers were authentic. */
  readonly fingerprints: Uint8Array | undefined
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
    return { column, bytes: bytes.fill(0, filled), states, problem: inspection.attribute(problem), unread: false }
  } catch (error) {
    return unread(inspection.failed(column, error))
  }
}

/** The column that each store's object was sealed for, as far as its trailer shows, and the rows' fingerprints. */
function readTrailers(
  { context }: Inspection,
  segment: Segment,
  copies: readonly Copy[],
): { homes: (number | undefined)[]; fingerprints: Uint8Array | undefined } {
  const trailers = copies.map(({ bytes }) => bytes.subarray(segment.rows * BLOCK_BYTES))
  const output = new Uint8Array(segment.rows * context.geometry.dataColumns * FINGERPRINT_BYTES)
  const authentic = codingOf(context).codec.openTrailers(spanOf(context, segment), trailers, output)
  const homes = trailers.map((trailer, column) => {
    if (authentic[column]) return column
    return at(copies, column).states.includes(BlockState.absent)
      ? undefined
      : columnOfTrailer(context, segment, trailer)
  })
  return { homes, fingerprints: authentic.filter(Boolean).length >= context.geometry.dataColumns ? output : undefined }
}

/** Reads every store's object, and rebuilds them in memory from whatever good blocks there are. */
async function rebuildSegment(inspection: Inspection, segment: Segment): Promise<Rebuilt> {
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
  const { homes, fingerprints } = readTrailers(inspection, segment, copies)
  const strays = straysAmong(homes, objects)
  const rebuild = (): Promise<boolean[]> =>
    codingOf(context).codec.mend(spanOf(context, segment), objects, states, done)
  const badTrailers = await rebuild()
  const unreadable = copies.filter((copy) => copy.unread && inspection.reaches(copy.column))
  if (done.includes(0) && unreadable.length + strays.length > 0) {
    for (const copy of unreadable) await salvage(copy.column, segment, 0, copy.bytes, copy.states, signal)
    // The second pass opens every row again, and finds good the blocks that the first has already replaced.
    const before = states.slice()
    for (const { home, bytes } of strays) lend(bytes, at(objects, home), at(copies, home).states, done)
    states.set(states.map((state) => (state === BlockState.good ? BlockState.unchecked : state)))
    await rebuild()
    for (const [index, state] of before.entries()) if (state === BlockState.bad) states[index] = state
  }
  return { copies, done, badTrailers, strays, fingerprints }
}

/**
 * Rewrites the stores that hold the only copy of another column, each only once that column is safe on its own store.
 * Where stores hold one another's objects in a ring, and all the rest are whole, one of them has to go first.
 */
async function rewriteStrays(
  strays: readonly Stray[],
  whole: Set<number>,
  columns: number,
  attempt: (holder: number) => Promise<void>,
): Promise<Stray[]> {
  const waiting = [...strays]
  while (waiting.length > 0) {
    const ready = waiting.findIndex(({ home }) => whole.has(home))
    if (ready < 0 && whole.size + waiting.length < columns) break
    for (const { holder } of waiting.splice(Math.max(0, ready), 1)) await attempt(holder)
  }
  return waiting
}

/**
 * Checks every byte of a segment on every store and, if `mend` is set, rewrites the objects that it can improve.
 * `findLive` marks the rows that some version uses.
 */
export async function scrubSegment(
  inspection: Inspection,
  segment: Segment,
  { findLive, tagged }: { readonly findLive: () => Promise<Uint8Array>; readonly tagged: boolean },
  mend: boolean,
): Promise<ScrubbedSegment> {
  const { context } = inspection
  const name = segmentName(segment)
  const { copies, done, badTrailers, strays, fingerprints } = await rebuildSegment(inspection, segment)
  const verdict = new Verdict()
  const everyRow = !done.includes(0)
  // Tags are made only from the original blocks, which are known only while no row is lost.
  if (tagged && everyRow) {
    const objects = copies.map(({ bytes }) => bytes)
    verdict.merge(await scrubObject(inspection, tagsName(segment), await tagSegment(context, segment, objects), mend))
  }

  const live = everyRow ? done : await findLive()
  const wrongRows = new Map<number, number[]>()
  const whole = new Set<number>()
  const conclude = async ({ column, bytes, states, problem: early, unread }: Copy): Promise<void> => {
    const wrong = (row: number): boolean => states[row] === BlockState.bad || states[row] === BlockState.absent
    const mended = done.some((isDone, row) => isDone === 1 && wrong(row))
    // A tag covers dead rows along with live ones, so a public file needs them all.
    const beyondRepair = done.some((isDone, row) => isDone === 0 && (tagged || live[row] === 1) && wrong(row))
    const damaged = mended || beyondRepair || at(badTrailers, column.column)
    const problem = early ?? (damaged ? inspection.attribute(blockFault(column, segment)) : undefined)
    if (damaged && !early && !at(badTrailers, column.column)) {
      wrongRows.set(
        column.column,
        [...done.keys()].filter(wrong).map((row) => segment.firstRow + row),
      )
    }
    // With rows lost, an object is rewritten only if that restores a block and can destroy none.
    if (problem && mend && (everyRow || (mended && !unread && strays.length === 0))) {
      const written = await rewrite(inspection, column, name, bytes, problem, verdict)
      if (beyondRepair) verdict.left.add(inspection.attribute(blockFault(column, segment)))
      if (!written) return
      whole.add(column.column)
    } else if (problem) verdict.add(problem)
    else {
      const unsynced = mend ? await inspection.persist(column, name) : undefined
      if (unsynced) verdict.add(unsynced)
      else whole.add(column.column)
    }
    inspection.buffers.give(bytes)
  }
  await Promise.all(copies.filter((_, column) => !strays.some(({ holder }) => holder === column)).map(conclude))
  const kept = await rewriteStrays(strays, whole, copies.length, (holder) => conclude(at(copies, holder)))
  for (const { holder, home } of kept) {
    verdict.add(
      fault(at(copies, holder).column, 'corrupt', `its ${name} is column ${home}'s, and the only copy of that`),
    )
  }
  return { verdict, done, fingerprints, wrongRows }
}
