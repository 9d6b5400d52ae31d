// A short cut for rows that lie whole in local folders: one job reads and opens them, in place of a call to each store.
// It judges nobody. After anything unusual the rows are read the ordinary way, which finds out who is at fault.
import { abortable, ignore, settlesWithin } from '../../common/async.js'
import { throwIfAborted } from '../../common/errors.js'
import { BLOCK_BYTES } from '../../stores/store.js'
import { objectBytes, segmentName } from '../../stores/vault-objects.js'
import type { Column } from '../columns/survey.js'
import { codingOf, spanOf } from '../format/coding.js'
import type { Piece } from '../format/extents.js'
import type { Fetcher } from './fetch.js'

/** Smaller reads gain nothing. So does a system that cannot be told to read ahead on all the disks at once. */
const MIN_ROWS = process.platform === 'linux' ? 64 : Infinity
const PATIENCE_MS = 500
/** For the whole process, so that a disk that hangs can hold only a few of libuv's threads. */
const MAX_JOBS = 4

let jobs = 0

/** The operations, by their columns, in which a job was late. One of their disks may hang. */
const heldUp = new WeakSet<readonly Column[]>()

/** The files of the first m columns that have no fault, if all of those are local. */
function filesOf({ context, columns, faults }: Fetcher, name: string): (string | null)[] | undefined {
  const { dataColumns } = context.geometry
  const chosen = columns.filter(({ column }) => !faults.get(column)).slice(0, dataColumns)
  const paths = columns.map((column) => (chosen.includes(column) && column.store.fileOf?.(name)) || null)
  return paths.filter(Boolean).length === dataColumns ? paths : undefined
}

/** A piece's rows, in a buffer from `take`, or `undefined`. The job may still be filling a buffer that is not given. */
export async function openLocally(
  fetcher: Fetcher,
  { segment, row, rows }: Piece,
  take: () => Uint8Array,
): Promise<Uint8Array | undefined> {
  const { context, columns, signal } = fetcher
  const paths = rows >= MIN_ROWS && jobs < MAX_JOBS && !heldUp.has(columns) && filesOf(fetcher, segmentName(segment))
  if (!paths) return undefined
  const [span, plain] = [spanOf(context, segment, row, rows), take()]
  const offset = (row - segment.firstRow) * BLOCK_BYTES
  const opening = codingOf(context).codec.openFiles(span, paths, objectBytes(segment.rows), offset, plain)
  jobs++
  void opening.catch(ignore).then(() => jobs--)
  const isInTime = await settlesWithin(abortable(opening, signal), PATIENCE_MS)
  throwIfAborted(signal)
  if (!isInTime) heldUp.add(columns)
  return isInTime && (await opening) ? plain : undefined
}
