import { availableParallelism } from 'node:os'
import { type CallOptions, collect, ignore, Limiter, mapAhead } from '../common/async.js'
import { at } from '../common/check.js'
import { Reader, unsupportedVersion, view } from '../common/codec.js'
import { codeOf, isLoss, messageOf, TallystickError, throwIfAborted } from '../common/errors.js'
import { printable, quote } from '../common/text.js'
import { type ChunkStore, createChunkStore, type SnapshotItem, type SnapshotRequest } from '../kernels/snapshots.js'
import { Faults } from '../stores/faults.js'
import { ID_BYTES } from '../stores/vault-objects.js'
import type { Shelf, ShelvedPack } from '../vault/shelf/shelf.js'

const TABLES_AT_ONCE = 256
/** The end of a pack that is read in the hope that it holds the whole table. */
const TAIL_BYTES = 16 << 10
const SIZE_BYTES = 4
const MAX_TABLE_BYTES = 32 << 20
const PROGRESS_MS = 100
/** Packs on their way to the stores. A distant link stays full only if the others cover one's commit. */
const UPLOADS = 3

export interface IndexedPack extends ShelvedPack {
  readonly listings: boolean
}

/** What one piece of native work may ask for, besides bytes of packs. */
export interface Handlers extends Pick<CallOptions, 'onProgress'> {
  /** What becomes of new packs. */
  readonly packs?: 'discard' | 'store' | 'store everywhere'
  readonly input?: () => Promise<Uint8Array>
  /** Called if the work fails, so that whatever it waits for can end too. */
  readonly onStop?: () => void
  readonly onItems?: (items: SnapshotItem[]) => Promise<void> | void
  readonly onBytes?: (bytes: Uint8Array) => Promise<void> | void
}

/** The preferred copy of a chunk comes last: a sound one, then the one that fewest stores lack, and then the newest. */
function byPreference(a: ShelvedPack, b: ShelvedPack): number {
  const rank = ({ aside, sound }: ShelvedPack): number => (aside ? -1 : Number(sound))
  return rank(a) - rank(b) || (a.sound ? b.gaps - a.gaps : 0) || a.stamp - b.stamp
}

/** The library's error for one from the addon, whose message begins with a code. */
function translated(cause: unknown, loss: unknown): unknown {
  const [, code, detail = ''] = /^([A-Z_]+): (.*)$/s.exec(messageOf(cause)) ?? []
  if (code === 'DATA_LOST')
    return loss ?? new TallystickError(code, 'Some of this snapshot is in no pack that can be read.')
  if (code === 'NOT_FOUND') return new TallystickError(code, 'The snapshot has no such path.')
  if (code === 'MALFORMED') return new TallystickError(code, `Not a valid snapshot: ${detail}.`)
  if (code === 'UNSUPPORTED_VERSION')
    return unsupportedVersion(detail.replace(/^\d+ /, ''), Number.parseInt(detail, 10), 1)
  if (code === 'ALREADY_EXISTS') {
    return new TallystickError(
      code,
      `${quote(detail)} already exists. Use --force to replace such files, or --skip-existing to keep them.`,
    )
  }
  return code === 'INVALID_ARGUMENT' || code === 'IO' ? new TallystickError(code, `${printable(detail)}.`) : cause
}

function tableBytesIn(tail: Uint8Array, packBytes: number): number {
  const bytes = tail.length < SIZE_BYTES ? Infinity : view(tail).readUInt32LE(tail.length - SIZE_BYTES)
  if (bytes <= Math.min(MAX_TABLE_BYTES, packBytes - SIZE_BYTES)) return bytes
  throw new TallystickError(
    'MALFORMED',
    `Not a valid pack: its table is larger than it, or than ${MAX_TABLE_BYTES} bytes.`,
  )
}

/** Where the frames are in a pack of listings, by its table. Another pack gives none. */
function framesOfListings(table: Uint8Array): [offset: number, length: number][] {
  const reader = new Reader(table, { magic: 'TSct', version: 1, label: 'table of chunks' })
  if (reader.uint(1) === 0) return []
  let end = 0
  return reader.list(table.length, () => {
    const stored = reader.uint()
    reader.list(table.length, () => [reader.fixed(ID_BYTES), reader.uint()])
    end += stored
    return [end - stored, stored]
  })
}

/** The chunks on a shelf, indexed in the addon, and the bridge between the addon's threads and the stores. */
export class Repository {
  /** In the order of their numbers in the addon. */
  readonly packs: IndexedPack[] = []
  /** Packs whose tables cannot be read, so that nobody knows what they hold. */
  readonly unindexed: ShelvedPack[] = []
  /** The packs that this repository's work has added, their bytes, and the stores that missed them. */
  readonly added: { readonly ids: string[]; bytes: number; readonly faults: Faults } = {
    ids: [],
    bytes: 0,
    faults: new Faults(),
  }
  /** Why some bytes could not be fetched, if that has happened. */
  loss: unknown
  readonly #shelf: Shelf
  readonly #store: ChunkStore
  readonly #uploads = new Limiter(UPLOADS)
  readonly #spares: Uint8Array[] = []
  readonly #spareFrames: Uint8Array[] = []
  readonly #serving = new Set<Promise<void>>()
  #handlers: Handlers = {}
  #failure: { readonly error: unknown } | undefined

  private constructor(shelf: Shelf, threads: number) {
    this.#shelf = shelf
    const keys = { ids: shelf.secret('chunk ids'), cuts: shelf.secret('chunk cuts') }
    this.#store = createChunkStore(keys, shelf.packBytes, threads, (request) => {
      const serving = this.#serve(request).catch((error) => this.stop(error))
      this.#serving.add(serving)
      void serving.then(() => this.#serving.delete(serving))
    })
  }

  /** Indexes every pack, from the catalog's copies of their tables or else from the stores, and runs `work`. */
  static async with<T>(shelf: Shelf, work: (repository: Repository) => Promise<T>, spareThreads = 0): Promise<T> {
    const repository = new Repository(shelf, availableParallelism() + spareThreads)
    try {
      const packs = (await shelf.packs()).sort(byPreference)
      for (let start = 0; start < packs.length; start += TABLES_AT_ONCE)
        await repository.#index(packs.slice(start, start + TABLES_AT_ONCE))
      return await work(repository)
    } finally {
      repository.#store.stop()
    }
  }

  /** The bytes of files that its work has got through. */
  get progress(): number {
    return this.#store.progress()[0] ?? 0
  }

  /** Runs one call into the addon, and waits for the packs that it has handed over. */
  async run<T>(handlers: Handlers, call: (store: ChunkStore) => Promise<T>): Promise<T> {
    const { signal } = this.#shelf
    throwIfAborted(signal)
    this.#handlers = handlers
    const stop = (): void => this.#store.stop()
    const report = (): void => {
      const [done = 0, total] = this.#store.progress()
      try {
        handlers.onProgress?.({ done, total: total ? Math.max(done, total) : undefined, unit: 'bytes' })
      } catch (error) {
        this.stop(error)
      }
    }
    const timer = handlers.onProgress && setInterval(report, PROGRESS_MS)
    signal?.addEventListener('abort', stop)
    const [outcome] = await Promise.allSettled([call(this.#store)])
    while (this.#serving.size > 0) await Promise.all(this.#serving)
    clearInterval(timer)
    signal?.removeEventListener('abort', stop)
    throwIfAborted(signal)
    if (outcome.status === 'fulfilled') report()
    if (this.#failure) throw this.#failure.error
    if (outcome.status === 'rejected') throw translated(outcome.reason, this.loss)
    return outcome.value
  }

  /** Ends the work that is running, which then fails with this error. */
  stop(error: unknown): void {
    this.#failure ??= { error }
    this.#store.stop()
    this.#handlers.onStop?.()
  }

  async #index(packs: readonly ShelvedPack[]): Promise<void> {
    const cached = await this.#shelf.cached(packs.map(({ id }) => id))
    const tables = await collect(
      mapAhead(
        packs.entries(),
        8,
        async ([index, pack]) => cached[index] ?? this.#fetchTable(pack).catch((error) => this.#unlessErased(error)),
      ),
    )
    for (const [index, pack] of packs.entries()) {
      const table = tables[index]
      try {
        if (table) this.packs.push({ ...pack, listings: this.#store.addPack(table, pack.size, pack.sound) })
        else this.unindexed.push(pack)
      } catch (error) {
        throw translated(error, undefined)
      }
    }
  }

  /** A pack that gc has erased through another catalog matters only if one of its chunks turns out to be needed. */
  #unlessErased(error: unknown): undefined {
    if (codeOf(error) !== 'CATALOG_STALE') throw error
    this.loss ??= error
    return undefined
  }

  async #fetchTable({ id, size, sound, gaps }: ShelvedPack): Promise<Uint8Array | undefined> {
    // A pack with gaps may be what is left of one that gc has erased. No store is blamed for it unless a chunk is needed.
    const read = (offset: number, length: number): Promise<Uint8Array | undefined> =>
      this.#read(id, offset, new Uint8Array(length), !sound || gaps > 0)
    const start = Math.max(0, size - TAIL_BYTES)
    // A row near the end may be lost although the table's own are whole.
    const tail = (await read(start, size - start)) ?? (await read(size - SIZE_BYTES, SIZE_BYTES))
    if (!tail) return undefined
    const bytes = tableBytesIn(tail, size)
    const isInTail = bytes + SIZE_BYTES <= tail.length
    const table = isInTail
      ? tail.subarray(-SIZE_BYTES - bytes, -SIZE_BYTES)
      : await read(size - SIZE_BYTES - bytes, bytes)
    if (table) await this.#shelf.cache(id, id, table)
    return table
  }

  async #read(pack: string, offset: number, into: Uint8Array, quietly = false): Promise<Uint8Array | undefined> {
    try {
      await this.#shelf.read(pack, offset, into, quietly)
      return into
    } catch (error) {
      if (!isLoss(error)) throw error
      this.loss ??= error
      return undefined
    }
  }

  /** Listings are kept in the catalog too, so that a backup need not fetch the last one's. */
  async #fetchListing(id: string, offset: number, length: number): Promise<Uint8Array | undefined> {
    const name = `${id} ${offset} ${length}`
    const [cached] = await this.#shelf.cached([name])
    const bytes = cached ?? (await this.#read(id, offset, new Uint8Array(length)))
    if (bytes && !cached) await this.#shelf.cache(id, name, bytes)
    return bytes
  }

  async #giveFrame({ ticket, pack, offset, length }: SnapshotRequest): Promise<void> {
    const { id, listings } = at(this.packs, pack)
    if (listings) return this.#store.answer(ticket, await this.#fetchListing(id, offset, length))
    const spare = this.#spareFrames.pop()
    const buffer = spare && spare.length >= length ? spare : new Uint8Array(length)
    this.#store.answer(ticket, await this.#read(id, offset, buffer.subarray(0, length)))
    this.#spareFrames.push(buffer)
  }

  /** The thread that offers a pack waits until there is room for it here. */
  #takePack({ ticket, length }: SnapshotRequest): Promise<void> {
    return this.#uploads.run(async () => {
      const spare = this.#spares.pop()
      const buffer =
        spare && spare.length >= length
          ? spare
          : new Uint8Array(length > this.#shelf.packBytes / 2 ? Math.max(length, this.#shelf.packBytes) : length)
      const bytes = buffer.subarray(0, length)
      if (!this.#store.take(ticket, bytes)) return
      this.#store.answer(ticket)
      this.added.bytes += length
      if (this.#handlers.packs !== 'discard') await this.#keep(bytes)
      this.#spares.push(buffer)
    })
  }

  async #keep(pack: Uint8Array): Promise<void> {
    const { id, faults } = await this.#shelf.write(pack, this.#handlers.packs === 'store everywhere')
    this.added.ids.push(id)
    this.added.faults.add(...faults)
    const table = pack.subarray(-SIZE_BYTES - tableBytesIn(pack, pack.length), -SIZE_BYTES)
    await this.#shelf.cache(id, id, table)
    for (const [offset, length] of framesOfListings(table))
      await this.#shelf.cache(id, `${id} ${offset} ${length}`, pack.subarray(offset, offset + length))
  }

  async #serve(request: SnapshotRequest): Promise<void> {
    const { kind, ticket, length, items } = request
    const { input, onItems = ignore, onBytes = ignore } = this.#handlers
    if (kind === 'pack') return this.#takePack(request)
    if (kind === 'fetch') return this.#giveFrame(request)
    if (kind === 'items') await onItems(items)
    if (kind === 'bytes') {
      const bytes = new Uint8Array(length)
      if (this.#store.take(ticket, bytes)) await onBytes(bytes)
    }
    this.#store.answer(ticket, kind === 'input' ? await input?.() : undefined)
  }
}
