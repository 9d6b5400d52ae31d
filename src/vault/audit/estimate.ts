import { PACK_VERSION } from '../../catalog/records.js'
import { throwIfAborted } from '../../common/errors.js'
import { isRemote } from '../../stores/store.js'
import { objectBytes } from '../../stores/vault-objects.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, sound, survey } from '../columns/survey.js'
import type { Geometry } from '../format/geometry.js'
import type { Selected } from '../records/selection.js'
import { SAMPLE_ROWS } from './sample.js'

/** From either of these for one store, an audit costs several times what a quick one does. */
const GREAT_DEAL = { bytes: 16 << 20, requests: 2500 }

/** What an audit is about to read, judged by the files' sizes. */
export interface ReadEstimate {
  /** The locations of the remote stores that have to be read. */
  readonly stores: readonly string[]
  /** From each of them. */
  readonly bytes: number
  readonly requests: number
}

type Sized = Pick<Selected, 'size' | 'version' | 'chunks'>

interface Plan {
  readonly rounds: number
  readonly full: boolean
  readonly signal: AbortSignal | undefined
  readonly onEstimate: (estimate: ReadEstimate) => void
}

/** What one version costs on a store that is read: its manifest, and its segments or a sample of their blocks. */
function costOf({ rowBytes, segmentRows }: Geometry, size: number, full: boolean): Omit<ReadEstimate, 'stores'> {
  const rows = Math.ceil(size / rowBytes)
  const segments = Math.ceil(rows / segmentRows)
  if (full || rows <= SAMPLE_ROWS) return { bytes: objectBytes(rows), requests: 1 + segments }
  // A sampled block needs a request of its own unless one of the two before it is sampled as well.
  return { bytes: objectBytes(SAMPLE_ROWS), requests: 1 + Math.ceil(SAMPLE_ROWS * (1 - SAMPLE_ROWS / rows) ** 2) }
}

/** Whether a store makes the sums itself. An empty request finds out if a server knows live challenges. */
async function aggregates({ store }: Column, signal: AbortSignal | undefined): Promise<boolean> {
  return (await store.respondLive?.([], { signal }).catch(() => [])) !== undefined
}

/** Calls `onEstimate` if auditing these files would read a great deal from some remote store. */
export async function announceCost(
  context: Connected,
  files: Iterable<Sized> | AsyncIterable<Sized>,
  { rounds, full, signal, onEstimate }: Plan,
): Promise<void> {
  const { geometry } = context
  let [bytes, requests] = [0, 0]
  let chunkBytes = 0
  for await (const { size, version, chunks } of files) {
    chunkBytes += chunks ? size : 0
    if (chunks) continue
    const cost = costOf(geometry, size, full || version === PACK_VERSION)
    const times = rounds * (chunks ? 1 : Math.max(1, Math.min(version, geometry.keep)))
    bytes += times * cost.bytes
    requests += times * cost.requests
  }
  if (chunkBytes > 0) {
    const cost = costOf(geometry, chunkBytes, full)
    bytes += rounds * cost.bytes
    requests += rounds * cost.requests
  }
  if (bytes < GREAT_DEAL.bytes && requests < GREAT_DEAL.requests) return
  const remote = sound((await survey(context, 'patient', signal)).columns).filter(isRemote)
  const spared = await Promise.all(remote.map((column) => !full && aggregates(column, signal)))
  const stores = remote.filter((_, index) => !spared[index]).map(({ location }) => location)
  throwIfAborted(signal)
  if (stores.length > 0) onEstimate({ stores, bytes, requests })
}
