import { abortable, ignore } from '../common/async.js'
import { messageOf, TallystickError, throwIfAborted } from '../common/errors.js'
import type { Store, StoreOptions } from './store.js'

export const DEFAULT_TIMEOUT_MS = 60_000

/**
 * Bounds every call to a store, whether or not the store heeds its signal, and turns whatever it throws into a
 * `TallystickError`. After a failed call the store may still hold the buffer, so the caller must not use it again.
 */
export function withDeadline(store: Store, timeoutMs: number): Store {
  async function call<T>(options: StoreOptions | undefined, task: (options: StoreOptions) => Promise<T>): Promise<T> {
    const outer = options?.signal
    throwIfAborted(outer)
    const controller = new AbortController()
    const stop = (): void => controller.abort()
    const timer = setTimeout(stop, timeoutMs)
    outer?.addEventListener('abort', stop)
    try {
      return await abortable(task({ ...options, signal: controller.signal }), controller.signal)
    } catch (cause) {
      throwIfAborted(outer)
      if (controller.signal.aborted) throw new TallystickError('STORE_UNREACHABLE', `No answer in ${timeoutMs} ms.`)
      throw cause instanceof TallystickError
        ? cause
        : new TallystickError('STORE_UNREACHABLE', messageOf(cause), { cause })
    } finally {
      clearTimeout(timer)
      outer?.removeEventListener('abort', stop)
    }
  }

  /** The deadline applies to each run of 256 items, so a long listing may go on but a trickle may not. */
  async function* inRuns<T>(
    options: StoreOptions | undefined,
    start: (options: StoreOptions) => AsyncIterable<T>,
  ): AsyncGenerator<T> {
    const listing = new AbortController()
    const items = start({ ...options, signal: listing.signal })[Symbol.asyncIterator]()
    const take = async (): Promise<T[]> => {
      const run: T[] = []
      while (run.length < 256) {
        const next = await items.next()
        if (next.done) break
        run.push(next.value)
      }
      return run
    }
    try {
      for (let run = await call(options, take); ; run = await call(options, take)) {
        yield* run
        if (run.length < 256) return
      }
    } finally {
      listing.abort()
      items.return?.().catch(ignore)
    }
  }

  const respond = store.respond?.bind(store)
  const respondLive = store.respondLive?.bind(store)
  const sweep = store.sweep?.bind(store)
  const gather = store.gather?.bind(store)
  return {
    location: store.location,
    write: (name, data, options) => call(options, (inner) => store.write(name, data, inner)),
    read: (name, offset, into, options) => call(options, (inner) => store.read(name, offset, into, inner)),
    list: (prefix, options) => inRuns(options, (inner) => store.list(prefix, inner)),
    delete: (name, options) => call(options, (inner) => store.delete(name, inner)),
    close: store.close?.bind(store),
    sweep: sweep && ((options) => inRuns(options, sweep)),
    respond: respond && ((challenges, options) => call(options, (inner) => respond(challenges, inner))),
    respondLive: respondLive && ((challenges, options) => call(options, (inner) => respondLive(challenges, inner))),
    gather: gather && ((reads, bytes, options) => call(options, (inner) => gather(reads, bytes, inner))),
  }
}
