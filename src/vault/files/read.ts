import { constants } from 'node:buffer'
import type { CallOptions } from '../../common/async.js'
import { checkInteger } from '../../common/check.js'
import { TallystickError } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import type { StoreReport } from '../../stores/faults.js'
import type { Connected } from '../columns/store-list.js'
import { survey } from '../columns/survey.js'
import type { Revision } from '../format/manifest.js'
import type { FileInfo } from '../records/file-info.js'
import { Lease } from '../records/lease.js'
import { checkName } from '../records/names.js'
import { recordOf, revisionOf, sizeOf } from '../records/revisions.js'
import { Fetcher } from '../rows/fetch.js'
import { Fingerprints } from '../rows/fingerprints.js'
import { RowReader } from '../rows/row-reader.js'
import { confirmFailure, recordSeenDamage } from './seen-damage.js'

export interface ReadOptions extends CallOptions {
  readonly offset?: number
  /** A range that runs past the end of the file stops there. */
  readonly length?: number
  /** One of the retained versions. By default, the newest. */
  readonly version?: number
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

export function pastTheEnd(name: string, size: number, what: string): TallystickError {
  return new TallystickError('INVALID_ARGUMENT', `${what} is past the end of ${quote(name)}, which has ${size} bytes.`)
}

/**
 * A range of one whole version, whatever other processes do meanwhile. Each chunk is valid only until the next is asked
 * for. `onStart` learns what is coming before any store is asked.
 */
export async function* readChunks(
  context: Connected,
  name: string,
  options: ReadOptions = {},
  onStart?: (revision: Revision, bytes: number) => void,
): AsyncGenerator<Uint8Array> {
  const { offset = 0, length = Number.MAX_SAFE_INTEGER, version, signal, onProgress } = options
  const file = context.keys.fileId(checkName(name))
  checkInteger('offset', offset)
  checkInteger('length', length)
  const lease = new Lease(context)
  let fetcher: Fetcher | undefined
  try {
    const [state] = await lease.pin([file])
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

export async function get(context: Connected, name: string, options?: ReadOptions): Promise<Uint8Array> {
  let result = new Uint8Array()
  let filled = 0
  const allocate = (_: Revision, bytes: number): void => {
    if (bytes > MAX_GET_BYTES) {
      const message = `get returns at most ${MAX_GET_BYTES} bytes, and this is ${bytes}. Use stream, or read a range.`
      throw new TallystickError('LIMIT_EXCEEDED', message)
    }
    result = new Uint8Array(bytes)
  }
  for await (const chunk of slicesOf(readChunks(context, name, options, allocate))) {
    result.set(chunk, filled)
    filled += chunk.length
  }
  return result
}
