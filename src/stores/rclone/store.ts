import { isAbsolute, resolve } from 'node:path'
import { abortable, ignore } from '../../common/async.js'
import { checkBytes, checkInteger } from '../../common/check.js'
import { TallystickError, throwIfAborted } from '../../common/errors.js'
import { withRetries } from '../retry.js'
import {
  checkObjectName,
  checkObjectSize,
  checkPrefix,
  isObjectName,
  type Store,
  type StoredObject,
  type StoreOptions,
} from '../store.js'
import { walk } from './folders.js'
import type { RcloneLocation } from './location.js'
import { RemoteObjects } from './objects.js'
import { RcloneProcess } from './process.js'
import { type Entry, Remote, type Traits, Unopened } from './remote.js'

/** After this long without an answer, rclone may have to connect and log in again. */
const COLD_MS = 30_000

/** What a store needs of a running rclone. */
export interface Running {
  readonly remote: Remote
  hasEnded(): boolean
  close(): Promise<void>
}

function startRclone(place: RcloneLocation): Running {
  const rclone = new RcloneProcess(place)
  return { remote: new Remote(rclone), hasEnded: () => rclone.hasEnded, close: () => rclone.close() }
}

/** Only rclone knows that a remote is of the local kind, so such a path could not be made absolute when it was saved. */
function refuseRelative({ remote, path }: RcloneLocation, { name, localRoot }: Traits): void {
  if (localRoot === undefined || name.split('{')[0] !== remote) return
  if (isAbsolute(path) || resolve(localRoot) !== resolve(path)) return
  throw new TallystickError('STORE_UNREACHABLE', 'That remote is this machine, so its path must be absolute.')
}

/** A store on any remote of the user's rclone, which is started when it is first needed and again if it ends. */
export class RcloneStore implements Store {
  readonly location: string
  readonly #place: RcloneLocation
  readonly #start: (place: RcloneLocation) => Running
  /** For each name, the end of the last write or deletion that has been asked for. */
  readonly #turns = new Map<string, Promise<void>>()
  #running: Running | undefined
  #objects: Promise<RemoteObjects> | undefined
  #answeredAt = Number.NEGATIVE_INFINITY
  #closings = 0

  constructor(place: RcloneLocation, start = startRclone) {
    this.location = place.url
    this.#place = place
    this.#start = start
  }

  async write(name: string, data: Uint8Array, options?: StoreOptions): Promise<void> {
    checkObjectName(name)
    checkObjectSize(data)
    await this.#change(name, options, (objects) => objects.write(name, data, options?.signal))
  }

  async read(name: string, offset: number, into: Uint8Array, options?: StoreOptions): Promise<number | undefined> {
    checkObjectName(name)
    checkInteger('offset', offset)
    checkBytes('into', into)
    return this.#call(options, (objects) => objects.read(name, offset, into, options?.signal)).catch((error) => {
      throw error instanceof Unopened ? new TallystickError('STORE_FAULT', error.message) : error
    })
  }

  async *list(prefix: string, options?: StoreOptions): AsyncIterable<StoredObject> {
    const start = checkPrefix(prefix).slice(0, Math.max(0, prefix.lastIndexOf('/')))
    const standbys = (await this.#call(options, (objects) => objects.standbys(options?.signal))) ?? []
    const unseen = new Map(standbys.map(({ name, bytes }) => [name, bytes]))
    const isWanted = (path: string): boolean => path.startsWith(prefix) && isObjectName(path)
    const list = (folder: string): Promise<Entry[]> => {
      options?.onNextPage?.()
      return this.#call(options, (objects) => objects.entries(folder, options?.signal))
    }
    for await (const { path, bytes } of walk(start, list, isWanted)) {
      // A drive's own documents have no size.
      if (!isWanted(path) || bytes < 0) continue
      unseen.delete(path)
      yield { name: path, bytes }
    }
    for (const [name, bytes] of unseen) if (isWanted(name)) yield { name, bytes }
  }

  async delete(name: string, options?: StoreOptions): Promise<void> {
    await this.#change(checkObjectName(name), options, (objects) => objects.delete(name, options?.signal))
  }

  async *sweep(options?: StoreOptions): AsyncIterable<void> {
    for (const path of await this.#call(options, (objects) => objects.leftovers(options?.signal))) {
      yield
      await this.#call(options, (objects) => objects.removeLeftover(path, options?.signal))
    }
  }

  /** A later call starts rclone again. */
  async close(): Promise<void> {
    const running = this.#running
    this.#running = undefined
    this.#closings++
    await running?.close()
  }

  /** Changes to a name take turns. One whose caller has given up keeps its turn until rclone has finished with it. */
  #change(
    name: string,
    options: StoreOptions | undefined,
    task: (objects: RemoteObjects) => Promise<void>,
  ): Promise<void> {
    const closings = this.#closings
    const change = (this.#turns.get(name) ?? Promise.resolve()).then(() => this.#call(options, task, closings))
    const turn = change.catch(ignore).then(() => {
      if (this.#turns.get(name) === turn) this.#turns.delete(name)
    })
    this.#turns.set(name, turn)
    return abortable(change, options?.signal)
  }

  #call<T>(
    options: StoreOptions | undefined,
    task: (objects: RemoteObjects) => Promise<T>,
    closings = this.#closings,
  ): Promise<T> {
    return withRetries(options, async () => {
      if (closings !== this.#closings) throw new TallystickError('STORE_UNREACHABLE', 'The store has been closed.')
      const opening = this.#open()
      if (performance.now() - this.#answeredAt > COLD_MS) options?.onDelay?.()
      const objects = await abortable(opening, options?.signal)
      throwIfAborted(options?.signal)
      const result = await task(objects)
      this.#answeredAt = performance.now()
      return result
    })
  }

  #open(): Promise<RemoteObjects> {
    if (!this.#running || this.#running.hasEnded()) {
      this.#running = this.#start(this.#place)
      this.#objects = undefined
      this.#answeredAt = Number.NEGATIVE_INFINITY
    }
    if (this.#objects) return this.#objects
    const { remote } = this.#running
    const objects = remote.traits().then((traits) => {
      refuseRelative(this.#place, traits)
      return new RemoteObjects(remote, traits)
    })
    objects.catch(() => {
      if (this.#objects === objects) this.#objects = undefined
    })
    this.#objects = objects
    return objects
  }
}
