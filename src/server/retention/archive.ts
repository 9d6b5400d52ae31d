// Where a server keeps its records: under one name of the store that it serves, which no client may use.
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { collect, ignore } from '../../common/async.js'
import { unsupportedVersion } from '../../common/codec.js'
import { codeOf, TallystickError } from '../../common/errors.js'
import { DirectoryStore } from '../../stores/directory.js'
import { readObject } from '../../stores/objects.js'
import { MARKER, MAX_OBJECT_BYTES, type Store, type StoredObject, type StoreOptions } from '../../stores/store.js'
import { newRecord, parseSince, SINCE, sinceName } from './records.js'

export const ARCHIVE = 'retained'
const VERSION = 1
const MAGIC = 'tallystick-retained'

function within(store: Store, folder: string): Store {
  async function* list(prefix: string, options?: StoreOptions): AsyncGenerator<StoredObject> {
    for await (const { name, bytes } of store.list(folder + prefix, options))
      yield { name: name.slice(folder.length), bytes }
  }
  return {
    location: store.location,
    write: (name, ...rest) => store.write(folder + name, ...rest),
    read: (name, ...rest) => store.read(folder + name, ...rest),
    delete: (name, ...rest) => store.delete(folder + name, ...rest),
    list,
  }
}

export class Archive {
  readonly store: Store
  readonly #served: Store
  #isBegun = false

  constructor(served: Store) {
    this.#served = served
    // A folder of its own has a marker of its own, and so takes records after a client has deleted the other.
    this.store =
      served instanceof DirectoryStore
        ? new DirectoryStore(join(served.location, ARCHIVE))
        : within(served, `${ARCHIVE}/`)
  }

  /** Throws if the records are in a format that this release does not know. Begins the history of a store in use. */
  async open(): Promise<void> {
    const marker = await readObject(this.store, MARKER, 4096)
    const version = marker && new RegExp(`^${MAGIC} (\\d+)\n`).exec(Buffer.from(marker).toString())?.[1]
    if (version && Number(version) !== VERSION) throw unsupportedVersion("server's history", version, VERSION)
    this.#isBegun = version !== undefined && (await this.since()) !== undefined
    // A disk that takes no write can still be read, and the first change tries again.
    if (!this.#isBegun && (await this.#has(MARKER))) await this.#begin().catch(ignore)
  }

  /** The time from which every change has a record. */
  async since(options?: StoreOptions): Promise<number | undefined> {
    const times = (await collect(this.store.list(SINCE, options))).flatMap(({ name }) => parseSince(name) ?? [])
    return times.length > 0 ? Math.max(...times) : undefined
  }

  /** Must precede the removal of any record up to that time. Two servers may do this at once, so the latest counts. */
  async giveUpBefore(timeMs: number): Promise<void> {
    await this.store.write(sinceName(timeMs), new Uint8Array())
    for (const { name } of await collect(this.store.list(SINCE)))
      if ((parseSince(name) ?? timeMs) < timeMs) await this.store.delete(name)
  }

  /**
   * Records how an object is, just before it changes. False if it is absent, which is recorded only with `evenIfAbsent`.
   *
   * Servers on one folder share no lock. So the time is read after the object, and has passed when this returns: a
   * record of later bytes can then never sort before the record of the bytes that they replaced.
   */
  async record(name: string, evenIfAbsent: boolean): Promise<boolean> {
    let timeMs = 0
    const now = (): ReturnType<typeof newRecord> => {
      timeMs = Date.now()
      return newRecord(name, timeMs)
    }
    const isThere = await this.#keep(name, () => now().was)
    if (!isThere && evenIfAbsent) {
      // The mount point of an absent disk must stay empty.
      if (!this.#isBegun && name !== MARKER && this.#served instanceof DirectoryStore && !(await this.#has(MARKER)))
        throw new TallystickError('STORE_UNREACHABLE', `${this.#served.location} has no marker. Is its disk mounted?`)
      await this.#begin()
      await this.store.write(now().absent, new Uint8Array())
    }
    if (Date.now() === timeMs) await sleep(2)
    return isThere
  }

  async #keep(name: string, recordNow: () => string): Promise<boolean> {
    const [served, { store }] = [this.#served, this]
    if (served instanceof DirectoryStore && store instanceof DirectoryStore) {
      if (!this.#isBegun && !(await this.#has(name))) return false
      await this.#begin()
      return store.adopt(recordNow, served, name)
    }
    const bytes = await readObject(served, name, MAX_OBJECT_BYTES)
    if (!bytes) return false
    await this.#begin()
    await store.write(recordNow(), bytes)
    return true
  }

  async #has(name: string): Promise<boolean> {
    return (await this.#served.read(name, 0, new Uint8Array()).catch(unlessUnreadable)) !== undefined
  }

  /** A place that is no store yet has no past to miss. */
  async #begin(): Promise<void> {
    if (this.#isBegun) return
    await this.store.write(MARKER, Buffer.from(`${MAGIC} ${VERSION}\n`))
    const isInUse = await this.#has(MARKER)
    if ((await this.since()) === undefined) await this.giveUpBefore(isInUse ? Date.now() : 0)
    this.#isBegun = true
  }
}

/** An object that cannot be read is there all the same. */
function unlessUnreadable(error: unknown): number {
  if (codeOf(error) !== 'STORE_FAULT') throw error
  return 0
}
