import { forEachAhead, Turns } from '../../common/async.js'
import { TallystickError } from '../../common/errors.js'
import {
  checkObjectName,
  checkObjectSize,
  type Retention,
  type Store,
  type StoredObject,
  type StoreOptions,
} from '../../stores/store.js'
import { ARCHIVE, Archive } from './archive.js'
import { pastOf } from './past.js'
import { parseRecord } from './records.js'

function isReserved(name: string): boolean {
  return name === ARCHIVE || name.startsWith(`${ARCHIVE}/`)
}

function checkName(name: string): string {
  if (!isReserved(checkObjectName(name))) return name
  throw new TallystickError('STORE_DENIED', `The name "${ARCHIVE}" is the server's own.`)
}

/** A store whose objects outlive their deletion and replacement by some time, whatever its clients ask. */
export class RetainingStore implements Store {
  readonly location: string
  readonly receive: Store['receive']
  readonly gather: Store['gather']
  readonly sweep: Store['sweep']
  readonly #store: Store
  readonly #archive: Archive
  readonly #retainMs: number
  readonly #changes = new Turns<string>()
  /** No record expires before this. */
  #nextExpiryMs = 0

  private constructor(store: Store, archive: Archive, retainMs: number) {
    const [receive, gather] = [store.receive?.bind(store), store.gather?.bind(store)]
    this.location = store.location
    this.#store = store
    this.#archive = archive
    this.#retainMs = retainMs
    this.sweep = store.sweep?.bind(store)
    this.receive = receive && ((name, chunks, options) => this.#receive(receive, name, chunks, options))
    this.gather =
      gather &&
      (async (reads, ...rest) => {
        for (const { name } of reads) checkName(name)
        return gather(reads, ...rest)
      })
  }

  static async around(store: Store, retainMs: number): Promise<RetainingStore> {
    const archive = new Archive(store)
    await archive.open()
    return new RetainingStore(store, archive, retainMs)
  }

  async write(name: string, data: Uint8Array, options?: StoreOptions): Promise<void> {
    checkObjectSize(data)
    await this.#changes.run(checkName(name), async () => {
      await this.#archive.record(name, true)
      await this.#store.write(name, data, options)
    })
  }

  async read(name: string, offset: number, into: Uint8Array, options?: StoreOptions): Promise<number | undefined> {
    return this.#store.read(checkName(name), offset, into, options)
  }

  async *list(prefix: string, options?: StoreOptions): AsyncIterable<StoredObject> {
    if (prefix.startsWith(`${ARCHIVE}/`)) return
    for await (const object of this.#store.list(prefix, options)) if (!isReserved(object.name)) yield object
  }

  async delete(name: string): Promise<void> {
    await this.#changes.run(checkName(name), async () => {
      if (await this.#archive.record(name, false)) await this.#store.delete(name)
    })
  }

  async retention(options?: StoreOptions): Promise<Retention> {
    return { retainMs: this.#retainMs, sinceMs: await this.#archive.since(options) }
  }

  asOf(timeMs: number): Pick<Store, 'read' | 'list'> {
    return pastOf(this, this.#archive, timeMs)
  }

  /** Removes the records that have had their time. `onFreed` is told the size of each. */
  async expire(onFreed: (bytes: number) => void, options?: StoreOptions): Promise<void> {
    const now = Date.now()
    if (now < this.#nextExpiryMs) return
    const [{ store }, lastMs] = [this.#archive, now - this.#retainMs]
    let earliestMs = now
    let givingUp: Promise<void> | undefined
    await forEachAhead(store.list('', options), 4, async ({ name, bytes }) => {
      const record = parseRecord(name)
      if (!record) return
      if (record.timeMs > lastMs) {
        earliestMs = Math.min(earliestMs, record.timeMs)
        return
      }
      givingUp ??= this.#archive.giveUpBefore(lastMs)
      await givingUp
      await store.delete(name, options)
      onFreed(bytes)
    })
    this.#nextExpiryMs = earliestMs + this.#retainMs
  }

  /** The record is made only once the last byte is in, or a slow upload could replace what was written meanwhile. */
  async #receive(
    receive: NonNullable<Store['receive']>,
    name: string,
    chunks: AsyncIterable<Uint8Array>,
    options: StoreOptions | undefined,
  ): Promise<void> {
    let endTurn = (): void => {}
    const record = async (): Promise<void> => {
      endTurn = await this.#changes.take(name)
      await this.#archive.record(name, true)
    }
    async function* thenRecord(): AsyncGenerator<Uint8Array> {
      yield* chunks
      await record()
    }
    await receive(checkName(name), thenRecord(), options).finally(() => endTurn())
  }
}
