// Where a server keeps its records: under one name of the store that it serves, which no client may use.
import { join } from 'node:path'
import { unsupportedVersion } from '../../common/codec.js'
import { codeOf, TallystickError } from '../../common/errors.js'
import { DirectoryStore } from '../../stores/directory.js'
import { readObject } from '../../stores/objects.js'
import { MARKER, MAX_OBJECT_BYTES, type Store, type StoredObject, type StoreOptions } from '../../stores/store.js'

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
  #isMarked = false

  constructor(served: Store) {
    this.#served = served
    // A folder of its own has a marker of its own, and so takes records after a client has deleted the other.
    this.store =
      served instanceof DirectoryStore
        ? new DirectoryStore(join(served.location, ARCHIVE))
        : within(served, `${ARCHIVE}/`)
  }

  /** Throws if the records are in a format that this release does not know. */
  async checkFormat(): Promise<void> {
    const marker = await readObject(this.store, MARKER, 4096)
    const version = marker && new RegExp(`^${MAGIC} (\\d+)\n`).exec(Buffer.from(marker).toString())?.[1]
    if (version && Number(version) !== VERSION) throw unsupportedVersion("server's history", version, VERSION)
    this.#isMarked = version !== undefined
  }

  /** Copies an object, or with `move` moves it, into a record. False if there is no such object. */
  async keep(name: string, record: string, move: boolean): Promise<boolean> {
    const [served, { store }] = [this.#served, this]
    if (served instanceof DirectoryStore && store instanceof DirectoryStore) {
      if (!this.#isMarked && (await served.read(name, 0, new Uint8Array()).catch(unlessUnreadable)) === undefined)
        return false
      await this.#mark()
      return store.adopt(record, served, name, move)
    }
    const bytes = await readObject(served, name, MAX_OBJECT_BYTES)
    if (!bytes) return false
    await this.#mark()
    await store.write(record, bytes)
    if (move) await served.delete(name)
    return true
  }

  /** Records that an object which is about to be written was absent. */
  async noteAbsent(name: string, record: string): Promise<void> {
    // The mount point of an absent disk must stay empty.
    if (!this.#isMarked && name !== MARKER && this.#served instanceof DirectoryStore) {
      if ((await this.#served.read(MARKER, 0, new Uint8Array()).catch(unlessUnreadable)) === undefined)
        throw new TallystickError('STORE_UNREACHABLE', `${this.#served.location} has no marker. Is its disk mounted?`)
    }
    await this.#mark()
    await this.store.write(record, new Uint8Array())
  }

  async #mark(): Promise<void> {
    if (!this.#isMarked) await this.store.write(MARKER, Buffer.from(`${MAGIC} ${VERSION}\n`))
    this.#isMarked = true
  }
}

/** An object that cannot be read is there all the same. */
function unlessUnreadable(error: unknown): number {
  if (codeOf(error) !== 'STORE_FAULT') throw error
  return 0
}
