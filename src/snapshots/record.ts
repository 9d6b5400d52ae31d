import { collect, mapAhead } from '../common/async.js'
import { invalid } from '../common/check.js'
import { type Format, fromHex, Reader, toHex, Writer } from '../common/codec.js'
import { codeOf, isLoss, TallystickError } from '../common/errors.js'
import { quote } from '../common/text.js'
import type { Shelf } from '../vault/shelf/shelf.js'

const RECORD: Format = { magic: 'TSsn', version: 1, label: 'snapshot' }
export const MAX_PATHS = 4096
export const MAX_TAGS = 256
export const MAX_TEXT_BYTES = 4096

export interface SnapshotInfo {
  readonly id: string
  /** When its backup began, in ISO 8601. */
  readonly time: string
  readonly host: string
  /** As they are in the snapshot. */
  readonly paths: readonly string[]
  readonly tags: readonly string[]
  /** Everything in it but folders, and the sum of the files' sizes. */
  readonly files: number
  readonly size: number
}

export interface Snapshot extends Omit<SnapshotInfo, 'time'> {
  readonly timeMs: number
  /** Where the paths were on the host. */
  readonly sources: readonly string[]
  /** The node of its top folder, in hex. */
  readonly top: string
}

export function infoOf({ id, timeMs, host, paths, tags, files, size }: Snapshot): SnapshotInfo {
  return { id, time: new Date(timeMs).toISOString(), host, paths, tags, files, size }
}

/** Snapshots of one host and one set of paths succeed one another. */
export function seriesOf({ host, sources, paths }: Pick<Snapshot, 'host' | 'sources' | 'paths'>): string {
  return JSON.stringify([host, sources.toSorted(), paths.toSorted()])
}

export function encodeSnapshot(snapshot: Omit<Snapshot, 'id'>): Uint8Array {
  const writer = new Writer(RECORD).uint(snapshot.timeMs).text(snapshot.host)
  for (const texts of [snapshot.paths, snapshot.sources, snapshot.tags]) writer.list(texts, (text) => writer.text(text))
  return writer.uint(snapshot.files).uint(snapshot.size).bytes(fromHex(snapshot.top)).finish()
}

export function decodeSnapshot(id: string, bytes: Uint8Array): Snapshot {
  const reader = new Reader(bytes, RECORD)
  const texts = (max: number): string[] => reader.list(max, () => reader.text())
  const [timeMs, host, paths, sources, tags] = [
    reader.uint(8.64e15),
    reader.text(),
    texts(MAX_PATHS),
    texts(MAX_PATHS),
    texts(MAX_TAGS),
  ]
  const snapshot = {
    id,
    timeMs,
    host,
    paths,
    sources,
    tags,
    files: reader.uint(),
    size: reader.uint(),
    top: toHex(reader.bytes()),
  }
  reader.end()
  return snapshot
}

export interface Loaded {
  /** Oldest first. */
  readonly snapshots: Snapshot[]
  /** Those whose records the stores cannot give now, and the code of the first failure. */
  readonly unreadable: string[]
  readonly code: 'DATA_LOST' | 'TOO_FEW_STORES'
}

/** The records of some snapshots, or of all. One that is forgotten meanwhile is left out. */
export async function loadSnapshots(shelf: Shelf, wanted?: readonly string[]): Promise<Loaded> {
  const ids = wanted ?? (await shelf.snapshotIds())
  const cached = await shelf.cached(ids)
  const unreadable: string[] = []
  let code: Loaded['code'] = 'DATA_LOST'
  const load = async ([index, id]: [number, string]): Promise<Snapshot[]> => {
    try {
      const bytes = cached[index] ?? (await shelf.readRecord(id))
      if (!cached[index]) await shelf.cache(id, id, bytes)
      return [decodeSnapshot(id, bytes)]
    } catch (error) {
      if (isLoss(error)) unreadable.push(id)
      else if (codeOf(error) !== 'NOT_FOUND') throw error
      if (codeOf(error) === 'TOO_FEW_STORES') code = 'TOO_FEW_STORES'
      return []
    }
  }
  const snapshots = (await collect(mapAhead(ids.entries(), 256, load))).flat()
  return { snapshots: snapshots.sort((a, b) => a.timeMs - b.timeMs || (a.id < b.id ? -1 : 1)), unreadable, code }
}

/** `loadSnapshots`, for a caller that must not pass over any. */
export async function requireSnapshots(shelf: Shelf, wanted?: readonly string[]): Promise<Snapshot[]> {
  const { snapshots, unreadable, code } = await loadSnapshots(shelf, wanted)
  if (unreadable.length === 0) return snapshots
  const advice =
    code === 'DATA_LOST'
      ? `If it is lost for good: "tallystick forget ${unreadable[0]}".`
      : 'Bring stores back and try again.'
  throw new TallystickError(code, `The stores cannot give the record of snapshot ${unreadable[0]}. ${advice}`)
}

/** The id that an id, a unique beginning of one, or `latest` stands for. */
export async function resolveId(shelf: Shelf, given: unknown): Promise<string> {
  if (typeof given !== 'string' || given === '')
    throw invalid('A snapshot', 'an id, the beginning of one, or "latest"', given)
  const ids =
    given === 'latest'
      ? (await requireSnapshots(shelf)).slice(-1).map(({ id }) => id)
      : (await shelf.snapshotIds()).filter((id) => id.startsWith(given.toLowerCase()))
  const [id, other] = ids
  if (id === undefined) throw noSnapshot(given)
  if (other === undefined) return id
  throw new TallystickError(
    'INVALID_ARGUMENT',
    `${ids.length} snapshots begin with ${quote(given)}. Give more of the id.`,
  )
}

function noSnapshot(given: string): TallystickError {
  return new TallystickError(
    'NOT_FOUND',
    `The vault has no snapshot ${quote(given)}. "tallystick snapshots" lists them.`,
  )
}

export async function resolveSnapshot(shelf: Shelf, given: string): Promise<Snapshot> {
  const [snapshot] = await requireSnapshots(shelf, [await resolveId(shelf, given)])
  if (snapshot) return snapshot
  throw noSnapshot(given)
}
