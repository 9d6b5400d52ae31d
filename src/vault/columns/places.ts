import { isAbsolute, join, relative, sep } from 'node:path'
import { invalid } from '../../common/check.js'
import { messageOf, TallystickError } from '../../common/errors.js'
import { throwIfLocal } from '../../common/local-trouble.js'
import { checkTimeout, type TimedStore, withDeadline } from '../../stores/deadline.js'
import { openStore, portableLocation } from '../../stores/open.js'
import type { Store } from '../../stores/store.js'
import { isUrl } from '../../stores/store.js'
import type { Keys } from '../format/keys.js'
import { type Identity, identify } from '../format/marker.js'
import type { AsOf } from '../format/settings.js'
import { Pace, type SlowStore } from './pace.js'
import { storeAsOf } from './past.js'

/** Opens the saved location of a store that the program supplies as an object. */
const SUPPLIED = 'object:'

export interface PlaceOptions {
  readonly stores?: readonly (string | Store)[]
  readonly timeoutMs?: number
  readonly onSlowStore?: (store: SlowStore) => void
}

/** A store as the settings know it, whichever column it turns out to hold. */
export class Place {
  readonly saved: string | null
  readonly store: TimedStore
  /** Set once a caller has gone on without the running probe, so that the next does not wait for it again. */
  overdue = false
  readonly #keys: Keys
  readonly #closing = new AbortController()
  #probe: Promise<Identity> | undefined

  constructor(keys: Keys, saved: string | null, store: TimedStore) {
    this.#keys = keys
    this.saved = saved
    this.store = store
  }

  /** Reads the marker. Callers share a read that is under way, so a hung store holds only one. */
  probe(): Promise<Identity> {
    this.#probe ??= identify(this.#keys, this.store, { signal: this.#closing.signal }).finally(() => {
      this.#probe = undefined
      this.overdue = false
    })
    return this.#probe
  }

  abandon(): void {
    this.#closing.abort()
  }
}

function isStore(value: unknown): value is Store {
  const methods = ['read', 'write', 'list', 'delete']
  if (typeof value !== 'object' || value === null) return false
  return (
    typeof Reflect.get(value, 'location') === 'string' &&
    methods.every((m) => typeof Reflect.get(value, m) === 'function')
  )
}

function absentStore(location: string, reason: string): Store {
  const fail = (): never => {
    throw new TallystickError('STORE_UNREACHABLE', reason)
  }
  return { location, read: fail, write: fail, delete: fail, list: fail }
}

/** Opens each saved location once, and closes the stores that it opened. */
export class Places {
  /** If set, every store is shown as it was then, and takes no change. */
  readonly asOf: AsOf | undefined
  readonly #folder: string
  readonly #keys: Keys
  readonly #timeoutMs: number | undefined
  readonly #pace: Pace | undefined
  readonly #supplied = new Map<string, Store>()
  readonly #places = new Map<string, Promise<Place>>()
  readonly #opened: Store[] = []

  constructor(folder: string, keys: Keys, { stores = [], timeoutMs, onSlowStore }: PlaceOptions, asOf?: AsOf) {
    this.asOf = asOf
    this.#folder = folder
    this.#keys = keys
    this.#timeoutMs = checkTimeout(timeoutMs)
    this.#pace = onSlowStore && new Pace(onSlowStore)
    if (!Array.isArray(stores)) throw invalid('stores', 'an array', stores)
    for (const store of stores) this.save(store)
  }

  /** The form in which the settings keep a store. A folder inside the vault's is relative, so the two move together. */
  save(store: string | Store): string {
    if (typeof store !== 'string') {
      if (!isStore(store)) throw invalid('A store', 'a location, or an object that implements Store', store)
      this.#supplied.set(store.location, store)
      return isUrl(store.location) || isAbsolute(store.location) ? store.location : SUPPLIED + store.location
    }
    const location = portableLocation(store)
    if (isUrl(location)) return location
    const inside = relative(this.#folder, location)
    return inside === '' || inside.split(sep)[0] === '..' || isAbsolute(inside)
      ? location
      : `./${inside.replaceAll(sep, '/')}`
  }

  /** `column` only names a place that has no store. */
  open(saved: string | null, column = 0): Promise<Place> {
    const key = saved ?? `\0${column}`
    let place = this.#places.get(key)
    if (!place) {
      place = this.#storeAt(saved, column).then((bare) => {
        const store = withDeadline(this.asOf ? storeAsOf(bare, saved, this.asOf) : bare, this.#timeoutMs)
        return new Place(this.#keys, saved, this.#pace?.watch(store) ?? store)
      })
      this.#places.set(key, place)
    }
    return place
  }

  async close(): Promise<void> {
    for (const place of await Promise.allSettled(this.#places.values())) {
      if (place.status === 'fulfilled') place.value.abandon()
    }
    await Promise.allSettled(this.#opened.map((store) => store.close?.()))
  }

  async #storeAt(saved: string | null, column: number): Promise<Store> {
    if (saved === null) {
      return absentStore(`(column ${column})`, `no store is attached: run "tallystick replace ${column} STORE"`)
    }
    const location = saved.startsWith(SUPPLIED) ? saved.slice(SUPPLIED.length) : saved
    const supplied = this.#supplied.get(location)
    if (supplied) return supplied
    if (location !== saved)
      return absentStore(location, 'it is an object, and was not among the stores given to Vault.open')
    try {
      const store = await openStore(isUrl(saved) || isAbsolute(saved) ? saved : join(this.#folder, saved))
      this.#opened.push(store)
      return store
    } catch (error) {
      throwIfLocal(error)
      // One bad location must not close the vault. It is not shown, since it may hold a secret.
      return absentStore(`(column ${column})`, messageOf(error))
    }
  }
}
