import { setTimeout as sleep } from 'node:timers/promises'
import { abortable, ignore } from '../common/async.js'
import { checkInteger } from '../common/check.js'
import { messageOf, TallystickError, throwIfAborted } from '../common/errors.js'
import { LocalTrouble, localTroubleIn } from '../common/local-trouble.js'
import { SEARCH_MS } from './listing.js'
import { fixedPatience, ProgressPatience, type Transfer } from './patience.js'
import { readOnly } from './read-only.js'
import { MARKER, type Store, type StoreOptions } from './store.js'

const RUN_ITEMS = 256
/** About what one run of a listing moves. */
const RUN: Transfer = { bytes: RUN_ITEMS * 128 }
const SMALL: Transfer = { bytes: 0 }
/** A call that finds this machine out of files or memory waits for other calls to give theirs back: 5 s in all. */
const LOCAL_ATTEMPTS = 10
const FIRST_LOCAL_WAIT_MS = 10

export interface TimedStore extends Store {
  /** Whether a call that is late has a reason to be, so that waiting for the store is worth while. */
  isOccupied(): boolean
}

/** `undefined` stands for the default, which is no fixed time. */
export function checkTimeout(timeoutMs: number | undefined): number | undefined {
  return timeoutMs === undefined ? undefined : checkInteger('timeoutMs', timeoutMs, 1, 2 ** 31 - 1)
}

/**
 * Bounds every call to a store, whether or not the store heeds its signal, and turns whatever it throws into a
 * `TallystickError`. After a failed call the store may still hold the buffer, so the caller must not use it again.
 * Without `timeoutMs`, a call may go on for as long as it makes progress.
 */
export function withDeadline(store: Store, timeoutMs?: number): TimedStore {
  const probe = (): void => void read(MARKER, 0, new Uint8Array()).catch(ignore)
  const patience =
    timeoutMs === undefined ? new ProgressPatience(store.reportsProgress === true, probe) : fixedPatience(timeoutMs)
  /** The running calls that the store has put off, each with the reason if there is one. */
  const delays = new Map<AbortController, TallystickError | undefined>()
  /** Set when a call that was put off has failed after all. Such a store is not waited for until a call succeeds. */
  let hasLetDown = false

  async function attempt<T>(
    transfer: Transfer,
    options: StoreOptions | undefined,
    task: (options: StoreOptions) => Promise<T>,
  ): Promise<T> {
    const outer = options?.signal
    throwIfAborted(outer)
    const controller = new AbortController()
    const { signal } = controller
    const stop = (reason: unknown): void => controller.abort(reason)
    const running = patience.begin(transfer, stop)
    let [succeeded, hasEnded] = [false, false]
    const onMoved = (bytes: number): void => {
      running.moved(bytes)
      options?.onMoved?.(bytes)
    }
    const onDelay = (reason?: TallystickError): void => void (hasEnded || delays.set(controller, reason))
    outer?.addEventListener('abort', stop)
    try {
      const result = await abortable(task({ ...options, signal, onMoved, onDelay }), signal)
      succeeded = true
      hasLetDown = false
      return result
    } catch (cause) {
      throwIfAborted(outer)
      hasLetDown ||= delays.has(controller)
      if (signal.aborted) {
        const said = delays.get(controller)?.message
        throw new TallystickError('STORE_UNREACHABLE', said ? `${said} It went on so for too long.` : signal.reason)
      }
      throw cause instanceof TallystickError
        ? cause
        : (localTroubleIn(cause) ?? new TallystickError('STORE_UNREACHABLE', messageOf(cause), { cause }))
    } finally {
      hasEnded = true
      delays.delete(controller)
      running.end(succeeded)
      outer?.removeEventListener('abort', stop)
    }
  }

  async function call<T>(
    transfer: Transfer,
    options: StoreOptions | undefined,
    task: (options: StoreOptions) => Promise<T>,
  ): Promise<T> {
    for (let failures = 0; ; failures++) {
      try {
        return await attempt(transfer, options, task)
      } catch (error) {
        if (!(error instanceof LocalTrouble) || failures + 1 === LOCAL_ATTEMPTS) throw error
      }
      await sleep(FIRST_LOCAL_WAIT_MS * 2 ** failures, undefined, { signal: options?.signal }).catch(ignore)
    }
  }

  /** The deadline applies to each run of items, so a long listing may go on but a trickle may not. */
  async function* inRuns<T>(
    options: StoreOptions | undefined,
    start: (options: StoreOptions) => AsyncIterable<T>,
  ): AsyncGenerator<T> {
    const listing = new AbortController()
    let current: StoreOptions = {}
    const reports: StoreOptions = {
      onMoved: (bytes) => current.onMoved?.(Math.min(bytes, RUN.bytes)),
      onDelay: (reason) => current.onDelay?.(reason),
    }
    let items: AsyncIterator<T> | undefined
    const take = async (own: StoreOptions): Promise<T[]> => {
      current = own
      items ??= start({ ...options, ...reports, signal: listing.signal })[Symbol.asyncIterator]()
      const run: T[] = []
      while (run.length < RUN_ITEMS) {
        const next = await items.next()
        if (next.done) break
        run.push(next.value)
      }
      return run
    }
    // Only the first run can be tried again, by starting afresh.
    const takeFirst = (own: StoreOptions): Promise<T[]> => {
      items = undefined
      return take(own)
    }
    try {
      for (let run = await call(RUN, options, takeFirst); ; run = await attempt(RUN, options, take)) {
        yield* run
        if (run.length < RUN_ITEMS) return
      }
    } finally {
      listing.abort()
      items?.return?.().catch(ignore)
    }
  }

  const read: Store['read'] = (name, offset, into, options) =>
    call({ bytes: into?.length }, options, (inner) => store.read(name, offset, into, inner))
  const patient = store.listsSlowly && timeoutMs === undefined ? withDeadline(store, SEARCH_MS) : undefined
  const respond = store.respond?.bind(store)
  const respondLive = store.respondLive?.bind(store)
  const sweep = store.sweep?.bind(store)
  const gather = store.gather?.bind(store)
  const persist = store.persist?.bind(store)
  const retention = store.retention?.bind(store)
  const asOf = store.asOf?.bind(store)
  return {
    location: store.location,
    write: (name, data, options) =>
      call({ bytes: data?.length, isUpload: true }, options, (inner) => store.write(name, data, inner)),
    read,
    list: patient?.list ?? ((prefix, options) => inRuns(options, (inner) => store.list(prefix, inner))),
    delete: (name, options) => call(SMALL, options, (inner) => store.delete(name, inner)),
    close: store.close?.bind(store),
    fileOf: store.fileOf?.bind(store),
    sweep: sweep && ((options) => inRuns(options, sweep)),
    respond: respond && ((challenges, options) => call(SMALL, options, (inner) => respond(challenges, inner))),
    respondLive:
      respondLive && ((challenges, options) => call(SMALL, options, (inner) => respondLive(challenges, inner))),
    gather: gather && ((reads, bytes, options) => call(SMALL, options, (inner) => gather(reads, bytes, inner))),
    persist: persist && ((folder, options) => call(SMALL, options, (inner) => persist(folder, inner))),
    retention: retention && ((options) => call(SMALL, options, retention)),
    asOf: asOf && ((timeMs) => withDeadline(readOnly(store, asOf(timeMs)), timeoutMs)),
    isOccupied: () => (delays.size > 0 && !hasLetDown) || patience.isTransferring(),
  }
}
