import { ignore } from '../common/async.js'
import { withDeadline } from '../stores/deadline.js'
import { DirectoryStore } from '../stores/directory.js'
import { removeHalfWritten } from '../stores/objects.js'
import { openStore } from '../stores/open.js'
import type { Store } from '../stores/store.js'
import { Budget } from './budget.js'
import { Dispatcher } from './dispatch.js'
import { listen } from './listener.js'
import { checkOptions, type ServerOptions, type Settings } from './options.js'
import { Quota } from './quota.js'
import type { Backend } from './routes.js'

const MEMORY_BYTES = 128 << 20
const DISK_PIECE_BYTES = 256 << 10
/** Larger, because reading each piece from a remote store, such as a bucket, costs a request. */
const OTHER_PIECE_BYTES = 8 << 20
const OWNER_TURNS = 4
const AUDITOR_TURNS = 1

export interface StorageServer {
  /** Where the server listens, such as `http://127.0.0.1:7411`. */
  readonly url: string
  /** Stops listening, gives requests in progress ten seconds to finish, and then drops them. */
  close(): Promise<void>
}

async function backendOf(bare: Store, { quotaBytes, timeoutMs }: Settings): Promise<Backend> {
  const store = withDeadline(bare, timeoutMs)
  return {
    store,
    receive: bare.receive?.bind(bare),
    pieceBytes: bare instanceof DirectoryStore ? DISK_PIECE_BYTES : OTHER_PIECE_BYTES,
    quota: quotaBytes === undefined ? undefined : await Quota.count(store, quotaBytes),
    memory: new Budget(MEMORY_BYTES),
    turns: { owner: new Budget(OWNER_TURNS), auditor: new Budget(AUDITOR_TURNS) },
  }
}

/** Serves a store over HTTP until `close` is called. */
export async function startServer(options: ServerOptions): Promise<StorageServer> {
  const settings = await checkOptions(options)
  const store = typeof settings.store === 'string' ? await openStore(settings.store) : settings.store
  const sweeping = new AbortController()
  const release = async (): Promise<void> => {
    sweeping.abort()
    if (store !== settings.store) await store.close?.()
  }
  try {
    const dispatcher = new Dispatcher(settings, await backendOf(store, settings))
    const { url, stop } = await listen(settings, dispatcher)
    // Half-written files are left only when the process is killed or the disk fails, so removing them at the start is
    // enough. A failure to remove them is ignored, because they do no harm beyond taking space.
    removeHalfWritten(store, { signal: sweeping.signal }).catch(ignore)
    let closing: Promise<void> | undefined
    return { url, close: () => (closing ??= stop().finally(release)) }
  } catch (error) {
    await release()
    throw error
  }
}
