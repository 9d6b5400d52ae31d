import { ignore } from '../common/async.js'
import { withDeadline } from '../stores/deadline.js'
import { DirectoryStore } from '../stores/directory.js'
import { removeHalfWritten } from '../stores/objects.js'
import { openStore } from '../stores/open.js'
import { Budget } from './budget.js'
import type { StoreSettings } from './options.js'
import { Quota } from './quota.js'
import { RetainingStore } from './retention/retaining-store.js'
import type { Backend } from './routes.js'

const MEMORY_BYTES = 128 << 20
const DISK_PIECE_BYTES = 256 << 10
/** Larger, because reading each piece from a remote store, such as a bucket, costs a request. */
const OTHER_PIECE_BYTES = 8 << 20
const EXPIRY_MS = 3_600_000
const OWNER_TURNS = 4
const AUDITOR_TURNS = 1

/** Opens what a server serves. `release` ends the work in the background, and closes a store that was opened here. */
export async function openBackend(settings: StoreSettings): Promise<Backend & { release(): Promise<void> }> {
  const { quotaBytes, retainMs, timeoutMs } = settings
  const bare = typeof settings.store === 'string' ? await openStore(settings.store) : settings.store
  const sweeping = new AbortController()
  let expiries: NodeJS.Timeout | undefined
  const release = async (): Promise<void> => {
    sweeping.abort()
    clearInterval(expiries)
    if (bare !== settings.store) await bare.close?.()
  }
  try {
    const retaining = retainMs === undefined ? undefined : await RetainingStore.around(bare, retainMs)
    const served = retaining ?? bare
    let expiring: Promise<void> | undefined
    // A failure only keeps the records for longer.
    const expire = async (): Promise<void> => {
      expiring ??= retaining
        ?.expire((bytes) => quota?.free(bytes), { signal: sweeping.signal })
        .catch(ignore)
        .finally(() => {
          expiring = undefined
        })
      await expiring
    }
    const quota =
      quotaBytes === undefined
        ? undefined
        : await Quota.count(withDeadline(bare, timeoutMs), quotaBytes, retaining && expire)
    void expire()
    if (retainMs !== undefined)
      expiries = setInterval(expire, Math.min(EXPIRY_MS, Math.max(100, retainMs / 10))).unref()
    // Half-written files are left only when the process is killed or the disk fails, so removing them at the start is
    // enough. A failure to remove them is ignored, because they do no harm beyond taking space.
    removeHalfWritten(bare, { signal: sweeping.signal }).catch(ignore)
    return {
      store: withDeadline(served, timeoutMs),
      receive: served.receive?.bind(served),
      pieceBytes: bare instanceof DirectoryStore ? DISK_PIECE_BYTES : OTHER_PIECE_BYTES,
      quota,
      memory: new Budget(MEMORY_BYTES),
      turns: { owner: new Budget(OWNER_TURNS), auditor: new Budget(AUDITOR_TURNS) },
      release,
    }
  } catch (error) {
    await release()
    throw error
  }
}
