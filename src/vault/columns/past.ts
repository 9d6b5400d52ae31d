// The stores of a vault that was recovered as of some time.
//
// Whoever did the damage may have had the key, so what they wrote is authentic. Only a store's own history can show
// that bytes are older than that. A store without one is doubted: it is asked only for what the others cannot give.
import { codeOf } from '../../common/errors.js'
import { readOnly } from '../../stores/read-only.js'
import type { Store, StoredObject, StoreOptions } from '../../stores/store.js'
import type { Identity } from '../format/marker.js'
import type { AsOf } from '../format/settings.js'

type View = Pick<Store, 'read' | 'list'>

/** What a store still has: the little history that it may keep, and then the present. */
function whatIsLeft(store: Store, timeMs: number): View {
  let past: Promise<View | undefined> | undefined
  const findPast = async (): Promise<View | undefined> => {
    try {
      const retention = await store.retention?.()
      return retention && store.asOf?.(Math.max(timeMs, retention.sinceMs ?? 0))
    } catch (error) {
      past = undefined
      if (codeOf(error) !== 'STORE_FAULT') throw error
      return undefined
    }
  }
  /** A history that has grown shorter meanwhile is looked up again by the next call. */
  const unlessExpired = (error: unknown): undefined => {
    if (codeOf(error) !== 'STORE_DENIED') throw error
    past = undefined
  }
  return {
    async read(...call) {
      past ??= findPast()
      return (await (await past)?.read(...call).catch(unlessExpired)) ?? store.read(...call)
    },
    async *list(prefix: string, options?: StoreOptions): AsyncGenerator<StoredObject> {
      past ??= findPast()
      const seen = new Set<string>()
      try {
        for await (const object of (await past)?.list(prefix, options) ?? []) {
          seen.add(object.name)
          yield object
        }
      } catch (error) {
        unlessExpired(error)
      }
      for await (const object of store.list(prefix, options)) if (!seen.has(object.name)) yield object
    },
  }
}

export function isDoubted(asOf: AsOf | undefined, saved: string | null): boolean {
  return asOf !== undefined && (saved === null || !asOf.remembering.includes(saved))
}

export function storeAsOf(store: Store, saved: string | null, asOf: AsOf): Store {
  const past = isDoubted(asOf, saved) ? undefined : store.asOf?.(asOf.timeMs)
  return readOnly(store, past ?? whatIsLeft(store, asOf.timeMs))
}

/** A doubted store whose marker is gone or replaced may still hold its column, as one with a damaged marker may. */
export function leniently(identity: Identity): Identity {
  if (identity.state !== 'unmarked' && identity.state !== 'foreign') return identity
  return { state: 'damaged', detail: 'it has no history of that time, and its marker has gone' }
}
