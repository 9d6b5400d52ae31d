import { constants } from 'node:buffer'
import type { CallOptions } from '../../common/async.js'
import { checkInteger } from '../../common/check.js'
import { TallystickError } from '../../common/errors.js'
import { pastTheEnd } from '../../common/file-names.js'
import type { StoreReport } from '../../stores/faults.js'
import type { Connected } from '../columns/store-list.js'
import { survey } from '../columns/survey.js'
import { readPacked, type Wanted } from '../packs/reads.js'
import type { FileInfo } from '../records/file-info.js'
import { Lease } from '../records/lease.js'
import { checkName } from '../records/names.js'
import { recordOf, revisionOf, sizeOf } from '../records/revisions.js'
import type { Version } from '../records/versions.js'
import { Fetcher } from '../rows/fetch.js'
import { Fingerprints } from '../rows/fingerprints.js'
import { RowReader } from '../rows/row-reader.js'
import { confirmFailure, recordSeenDamage } from '../write/seen-damage.js'
import { unbatched } from './unbatched.js'

export interface ReadOptions extends CallOptions {
  readonly offset?: number
  /** A range that runs past the end of the file stops there. */
  readonly length?: number
  /** One of the retained versions. By default, the newest. */
  readonly version?: number
  /** Reads the file that has this path in a snapshot: an id, a unique beginning of one, or `latest`. */
  readonly snapshot?: string
  /** Called once for each store that the read had to work around. */
  readonly onFault?: (fault: StoreReport) => void
}

export interface ChunkOptions extends ReadOptions {
  /** Called before the first chunk, with the version that is being read. */
  readonly onStart?: (file: FileInfo) => void
}

/** The most that `get` returns, whatever this Node could allocate. */
const MAX_GET_BYTES = Math.min(constants.MAX_LENGTH, 2 ** 32)

const SLICE_BYTES = 1 << 20

function wantedBy(context: Connected, name: string, options: ReadOptions): Wanted {
  const { offset = 0, length = Number.MAX_SAFE_INTEGER, version, onFault } = options
  const id = context.keys.fileId(checkName(name))
  return { id, name, version, onFault, offset: checkInteger('offset', offset), length: checkInteger('length', length) }
}

function reportWhole({ onProgress }: ReadOptions, { length }: Uint8Array): void {
  if (length > 0) onProgress?.({ done: length, total: length, unit: 'bytes' })
}

type OnStart = (version: Version, bytes: number) => void

/**
 * A range of one whole version, whatever other processes do meanwhile. Each chunk is valid only until the next is asked
 * for. `onStart` learns what is coming before the first.
 */
export async function* readChunks(
  context: Connected,
  name: string,
  options: ReadOptions = {},
  onStart?: OnStart,
): AsyncGenerator<Uint8Array> {
  const wanted = wantedBy(context, name, options)
  const packed = context.catalog.format === 2 ? await readPacked(context, wanted, options.signal) : undefined
  if (!packed) return yield* readOwnRows(context, wanted, options, onStart)
  onStart?.(packed.entry, packed.bytes.length)
  if (packed.bytes.length > 0) yield packed.bytes
  reportWhole(options, packed.bytes)
}

async function* readOwnRows(
  context: Connected,
  wanted: Wanted,
  options: ReadOptions,
  onStart?: OnStart,
): AsyncGenerator<Uint8Array> {
  const { id: file, name, offset, length, version } = wanted
  const { signal, onProgress } = options
  const lease = new Lease(context)
  let fetcher: Fetcher | undefined
  try {
    const [state] = await lease.pin([file])
    const isThere =
      state?.name !== undefined && (version === undefined || state.revisions.some((each) => each.version === version))
    // The file has been packed, or has changed, since it was looked up.
    if (!isThere && context.catalog.format === 2) return yield* readChunks(context, name, options, onStart)
    const revision = revisionOf(context, recordOf(context, name, state, version))
    const size = sizeOf(revision)
    if (offset > size) throw pastTheEnd(name, size, `Offset ${offset}`)
    const total = Math.min(length, size - offset)
    onStart?.(revision, total)
    if (total === 0) return

    const { columns } = await survey(context, 'hurried', signal)
    fetcher = new Fetcher(context, columns, options)
    const reader = new RowReader(new Fingerprints(fetcher))
    let done = 0
    for await (const chunk of reader.range(revision, offset, offset + total)) {
      done += chunk.length
      await recordSeenDamage(fetcher, lease, file)
      yield chunk
      onProgress?.({ done, total, unit: 'bytes' })
    }
  } catch (error) {
    if (fetcher) await confirmFailure(fetcher, lease, file, error)
    throw error
  } finally {
    await lease.end()
  }
}

/** Chunks in slices that are quick to copy, with a turn of the event loop between them. */
export async function* slicesOf(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  for await (const chunk of chunks) {
    for (let start = 0; start < chunk.length; start += SLICE_BYTES) {
      if (start > 0) await new Promise(setImmediate)
      yield chunk.subarray(start, start + SLICE_BYTES)
    }
  }
}

export async function get(context: Connected, name: string, options: ReadOptions = {}): Promise<Uint8Array> {
  const wanted = wantedBy(context, name, options)
  const packed = context.catalog.format === 2 ? await readPacked(context, wanted, options.signal) : undefined
  if (packed) {
    reportWhole(options, packed.bytes)
    return packed.bytes
  }
  return unbatched(context, 'read', options.signal, () => getOwnRows(context, wanted, options))
}

function getOwnRows(context: Connected, wanted: Wanted, options: ReadOptions): Promise<Uint8Array> {
  return joinChunks((onStart) => readOwnRows(context, wanted, options, onStart))
}

/** All that a read gives, in one buffer. The read must say how many bytes are coming before it gives any. */
export async function joinChunks(
  read: (onStart: (file: unknown, bytes: number) => void) => AsyncIterable<Uint8Array>,
): Promise<Uint8Array> {
  let result = new Uint8Array()
  let filled = 0
  const allocate = (_: unknown, bytes: number): void => {
    if (bytes > MAX_GET_BYTES) {
      const message = `get returns at most ${MAX_GET_BYTES} bytes, and this is ${bytes}. Use stream, or read a range.`
      throw new TallystickError('LIMIT_EXCEEDED', message)
    }
    result = new Uint8Array(bytes)
  }
  for await (const chunk of slicesOf(read(allocate))) {
    result.set(chunk, filled)
    filled += chunk.length
  }
  return result
}
