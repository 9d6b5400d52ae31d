import { randomBytes } from 'node:crypto'
import { resolve } from 'node:path'
import { stalled } from '../../catalog/commits.js'
import type { FileState } from '../../catalog/records.js'
import {
  CHUNK_PACK_VERSION,
  CHUNK_PACKS,
  isSetAside,
  type Pruning,
  SNAPSHOT_WORK,
  SNAPSHOTS,
} from '../../catalog/shelved.js'
import { at } from '../../common/check.js'
import type { Format } from '../../common/codec.js'
import { seal, unseal } from '../../common/crypto.js'
import { codeOf, TallystickError } from '../../common/errors.js'
import { chunksOf } from '../../common/source.js'
import type { StoreReport } from '../../stores/faults.js'
import { describeFaults } from '../../stores/faults.js'
import { isUrl } from '../../stores/store.js'
import { ID_BYTES } from '../../stores/vault-objects.js'
import { faultsOf, type Survey, survey } from '../columns/survey.js'
import type { Context } from '../folder/open.js'
import { packCapacity } from '../format/pack.js'
import { inBatch } from '../packs/batches.js'
import { readRun } from '../packs/ranges.js'
import { packRevision, readPacked } from '../packs/reads.js'
import { inTurn } from '../packs/turns.js'
import { fileInfo } from '../records/file-info.js'
import { Lease } from '../records/lease.js'
import { repairFiles } from '../repair/repair.js'
import { BufferPools } from '../rows/buffers.js'
import { Fetcher, type FetchOptions } from '../rows/fetch.js'
import { Fingerprints } from '../rows/fingerprints.js'
import { RowReader } from '../rows/row-reader.js'
import { withChange, writeResult } from '../write/change.js'
import { confirmFailure, recordSeenDamage } from '../write/seen-damage.js'
import { findErased } from './erased.js'

const CACHED: Format = { magic: 'TSca', version: 1, label: 'cached copy' }

export interface ShelvedPack {
  readonly id: string
  readonly size: number
  readonly stamp: number
  /** False if it may have lost rows, or if `recover` might not find it. */
  readonly sound: boolean
  /** How many stores are known to lack or to have damaged some of it. */
  readonly gaps: number
  /** Whether `recover` has set it aside. Nothing looks after it then, so it is not sound. */
  readonly aside: boolean
}

/** A catalog that is full or read-only costs only speed, or protection from gc. */
function unlessUnavailable(error: unknown): void {
  if (codeOf(error) !== 'CATALOG_UNAVAILABLE') throw error
}

/** All that snapshots see of a vault, for the length of one call: packs of bytes, small records, and a cache. */
export class Shelf {
  readonly signal: AbortSignal | undefined
  readonly #context: Context
  readonly #onFault: FetchOptions['onFault']
  readonly #told = new Set<number>()
  readonly #states = new Map<string, FileState>()
  readonly #lease: Lease
  readonly #pools = new BufferPools()
  #survey: Promise<Survey> | undefined
  #held = false
  #wary = false

  constructor(context: Context, { signal, onFault }: FetchOptions) {
    this.#context = context
    this.signal = signal
    this.#onFault = onFault
    this.#lease = new Lease(context)
  }

  /** The bytes that a pack should have at most. */
  get packBytes(): number {
    return packCapacity(this.#context.geometry)
  }

  secret(label: string): Uint8Array {
    return this.#context.keys.derive(label)
  }

  /** The vault's folder, and those of its stores that are on this machine. */
  async ownFolders(): Promise<string[]> {
    const { folder, stores } = this.#context
    const saved = (await stores.refresh()).stores
    return [
      folder,
      ...saved.flatMap((location) => (location === null || isUrl(location) ? [] : resolve(folder, location))),
    ]
  }

  async requireFormat(): Promise<void> {
    if ((await this.#context.catalog.driver.refresh()) === 2) return
    throw new TallystickError(
      'UNSUPPORTED_VERSION',
      'This vault has format 1, which holds no snapshots. Run "tallystick upgrade" first.',
    )
  }

  /**
   * Keeps gc from removing any pack until `close`. It must come before the packs are looked at. With ids, it also
   * prepares for those snapshots' commits, which fail if this protection has lapsed.
   */
  async hold(...snapshots: string[]): Promise<void> {
    const { catalog, keys } = this.#context
    this.#held = true
    if (snapshots.length > 0) this.doubtCatalog()
    // The lock comes first, so that it cannot outlast the announcement.
    for (const snapshot of snapshots) await this.#lease.lock(keys.fileId(SNAPSHOTS + snapshot), this.signal)
    const announcing = catalog.leases.announce(this.#lease.id, SNAPSHOT_WORK)
    await (snapshots.length === 0 ? announcing.catch(unlessUnavailable) : announcing)
  }

  /** For a caller that will rely on packs without reading them: `packs` then asks the stores whether they are there. */
  doubtCatalog(): void {
    this.#wary = true
  }

  async close(): Promise<void> {
    if (!this.#held) this.#lease.drop()
    await this.#lease.end()
  }

  async packs(): Promise<ShelvedPack[]> {
    const { catalog, geometry } = this.#context
    const states = await catalog.files(await catalog.shelved.packIds())
    const records = this.#wary ? states.flatMap(({ revisions }) => revisions) : []
    const erased =
      records.length > 0
        ? await findErased({ context: this.#context, columns: await this.#columns(), signal: this.signal }, records)
        : new Set()
    return states.flatMap((state) => {
      const { id, size, stamp, findings, revisions } = state
      const [record] = revisions
      if (!record) return []
      this.#states.set(id, state)
      const doubted = new Set([...findings.map(({ column }) => column), ...record.incomplete])
      const aside = isSetAside(state)
      const sound = !aside && record.published && !erased.has(id) && doubted.size <= geometry.parityColumns
      return { id, size, stamp, sound, gaps: doubted.size, aside }
    })
  }

  /** Fills `into` from one of the `packs`. Damage that it meets is recorded, and told unless it reads `quietly`. */
  async read(pack: string, start: number, into: Uint8Array, quietly = false): Promise<void> {
    const context = this.#context
    const columns = await this.#columns()
    const state = this.#states.get(pack)
    const fetcher = new Fetcher(context, columns, {
      signal: this.signal,
      onFault: quietly || (state && isSetAside(state)) ? undefined : (fault) => this.#tell(fault),
    })
    const lease = this.#held ? this.#lease : { confirm: async () => this.#confirmPresent(pack) }
    const whole = { name: 'a pack of snapshots', start: 0, size: Infinity }
    try {
      const reader = new RowReader(new Fingerprints(fetcher), this.#pools)
      const revision = packRevision(context, state)
      await readRun(reader, revision, [{ start, size: into.length }], whole, [into])
      await recordSeenDamage(fetcher, lease, pack)
    } catch (error) {
      await confirmFailure(fetcher, lease, pack, error)
      throw error
    } finally {
      // Later reads then do not wait for the same store again.
      for (const fault of fetcher.faults.list())
        if (fault.status === 'unreachable') at(columns, fault.column).fault ??= fault
    }
  }

  /** Stores a new pack, and gives its id and the stores that missed it. One that replaces others needs `everyStore`. */
  write(bytes: Uint8Array, everyStore: boolean): Promise<{ id: string; faults: readonly StoreReport[] }> {
    const context = this.#context
    const name = CHUNK_PACKS + randomBytes(ID_BYTES).toString('hex')
    const id = context.keys.fileId(name)
    const options = { signal: this.signal, pools: this.#pools }
    return withChange(context, { id, name: undefined }, options, async (change) => {
      change.require(everyStore ? context.geometry.columns : context.geometry.dataColumns + 1)
      const run = await change.rows.add(chunksOf(bytes))
      const layout = [{ ...(await change.rows.finish()), ...run, slot: 0 }]
      const next = change.nextVersion()
      // The newest copy of a chunk is preferred, so this pack must count as newer than the others, whatever the clock says.
      const stamp = [...this.#states.values()].reduce((most, state) => Math.max(most, state.stamp + 1), next.stamp)
      const version = CHUNK_PACK_VERSION
      const revision = { ...next, version, stamp, name, oldest: version, public: false, nextSlot: run.rows, layout }
      if (await change.commit({ revisions: [revision] })) return { id, faults: faultsOf(change.columns) }
      const problem = `Too few stores took a pack's manifest: ${describeFaults(faultsOf(change.columns))}.`
      throw new TallystickError('TOO_FEW_STORES', `${problem} Bring stores back and try again.`)
    })
  }

  snapshotIds(): Promise<string[]> {
    return this.#context.catalog.shelved.snapshotIds()
  }

  async readRecord(snapshot: string): Promise<Uint8Array> {
    const wanted = { ...this.#named(snapshot), version: undefined, offset: 0, length: Number.MAX_SAFE_INTEGER }
    const found = await readPacked(this.#context, { ...wanted, onFault: (fault) => this.#tell(fault) }, this.signal)
    if (found) return found.bytes
    throw this.#context.catalog.damaged("a snapshot's record is not in a pack")
  }

  /** The commit of a snapshot that `hold` was given. Gives the stores that missed it. */
  async commit(snapshot: string, record: Uint8Array): Promise<readonly StoreReport[]> {
    const batched = await inBatch(
      this.#context,
      { ...this.#named(snapshot), bytes: record, lease: this.#lease.id },
      this.signal,
    )
    if (batched === 'needs lock') throw stalled()
    return writeResult(fileInfo(`snapshot ${snapshot}`, record.length, batched), batched.faults, batched.published)
      .faults
  }

  /** Removes a snapshot's record, unless it is gone already. Gives the stores that do not know yet. */
  async forget(snapshot: string): Promise<readonly StoreReport[]> {
    const [context, named, { signal }] = [this.#context, this.#named(snapshot), this]
    try {
      return await inTurn(context, named.name, signal, async () => {
        const first = await inBatch(context, named, signal)
        // The backup that made it may not have let go yet.
        const batched =
          first !== 'needs lock'
            ? first
            : await withChange(context, named, { signal }, ({ lease }) =>
                inBatch(context, { ...named, lease: lease.id }, signal),
              )
        if (batched === 'needs lock') throw stalled()
        return batched.faults
      })
    } catch (error) {
      if (codeOf(error) === 'NOT_FOUND') return []
      throw error
    }
  }

  isBusy(): Promise<boolean> {
    return this.#context.catalog.shelved.isBusy()
  }

  prune(pruning: Pruning): Promise<boolean> {
    return this.#context.catalog.shelved.prune(pruning)
  }

  setAside(pruning: Pruning): Promise<boolean> {
    return this.#context.catalog.shelved.setAside(pruning)
  }

  /** Lets audits and repairs cover those of some `packs` that were set aside, and backups reuse them. */
  async takeBack(packs: readonly ShelvedPack[]): Promise<void> {
    for (const { id } of packs.filter(({ aside }) => aside)) {
      const { name = '' } = packRevision(this.#context, this.#states.get(id))
      await this.#context.catalog.shelved.takeBack(id, name)
    }
  }

  /** Reads and mends some of the `packs`. What stays damaged is recorded, so that no backup relies on it. */
  async repair(packs: readonly ShelvedPack[]): Promise<void> {
    const files = packs.map(({ id, size }) => ({ id, size, version: CHUNK_PACK_VERSION }))
    if (files.length > 0) await repairFiles(this.#context, { files }, { signal: this.signal })
  }

  /** Whether every store has answered this call so far. */
  async hasEveryStore(): Promise<boolean> {
    return faultsOf(await this.#columns()).length === 0
  }

  /** For each name, the bytes that `cache` was given, if they are still there and whole. */
  async cached(names: readonly string[]): Promise<(Uint8Array | undefined)[]> {
    const found = await this.#context.catalog.shelved.cached(names)
    return names.map((name) => {
      try {
        const reader = unseal(this.#context.keys.records, CACHED, name, found.get(name) ?? new Uint8Array())
        return reader.fixed(reader.remaining)
      } catch {
        return undefined
      }
    })
  }

  cache(owner: string, name: string, bytes: Uint8Array): Promise<void> {
    const { catalog, keys } = this.#context
    return catalog.shelved.cache(owner, name, seal(keys.records, CACHED, name, bytes)).catch(unlessUnavailable)
  }

  keepCached(owners: ReadonlySet<string>): Promise<void> {
    return this.#context.catalog.shelved.keepCached(owners)
  }

  async #columns(): Promise<Survey['columns']> {
    this.#survey ??= survey(this.#context, 'hurried', this.signal)
    return (await this.#survey).columns
  }

  #named(snapshot: string): { id: string; name: string } {
    return { id: this.#context.keys.fileId(SNAPSHOTS + snapshot), name: SNAPSHOTS + snapshot }
  }

  /** Without `hold`, a pack that seems lost may be one that another gc has rightly removed. */
  async #confirmPresent(pack: string): Promise<void> {
    if ((await this.#context.catalog.file(pack))?.revisions.length) return
    throw new TallystickError('CONFLICT', "Another gc has rewritten the snapshots' packs meanwhile. Try again.")
  }

  #tell(fault: StoreReport): void {
    if (this.#told.has(fault.column)) return
    this.#told.add(fault.column)
    this.#onFault?.(fault)
  }
}

export async function withShelf<T>(
  context: Context,
  options: FetchOptions,
  work: (shelf: Shelf) => Promise<T>,
): Promise<T> {
  const shelf = new Shelf(context, options)
  try {
    return await work(shelf)
  } finally {
    await shelf.close()
  }
}
