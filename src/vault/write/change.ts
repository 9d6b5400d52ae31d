import type { Named, NameState } from '../../catalog/entries.js'
import type { Commit } from '../../catalog/history.js'
import type { FileState, PageRecord, RevisionRecord } from '../../catalog/records.js'
import { forEachAhead } from '../../common/async.js'
import { at } from '../../common/check.js'
import { TallystickError, throwIfAborted } from '../../common/errors.js'
import { LocalTrouble } from '../../common/local-trouble.js'
import { sumOf } from '../../common/numbers.js'
import { quote } from '../../common/text.js'
import { describeFaults, fault, type StoreReport } from '../../stores/faults.js'
import type { Store } from '../../stores/store.js'
import { type ManifestId, segmentName, tagsName } from '../../stores/vault-objects.js'
import { noticeIn } from '../../tickets/notice.js'
import { KEY_OBJECT } from '../../tickets/tags.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, faultsOf, onEach, requireColumns, type Survey, sound, survey } from '../columns/survey.js'
import { MAX_FILE_ROWS, type Segment } from '../format/geometry.js'
import { type Layout, pack } from '../format/layout.js'
import { type Revision, sealManifest } from '../format/manifest.js'
import { identify } from '../format/marker.js'
import { pageName } from '../format/object-names.js'
import { publish, writeToAll } from '../manifests/publish.js'
import { type FileInfo, fileInfo } from '../records/file-info.js'
import { type Lease, withLease } from '../records/lease.js'
import { sizeOf } from '../records/revisions.js'
import type { Numbering } from '../records/versions.js'
import { numberingNow, successorOf } from '../records/versions.js'
import type { BufferPools } from '../rows/buffers.js'
import { Fetcher, type FetchOptions } from '../rows/fetch.js'
import { Fingerprints } from '../rows/fingerprints.js'
import { RowWriter, type SegmentSink, tooLarge } from '../rows/row-writer.js'
import { keyObjects, tagSegment } from '../rows/tags.js'
import { confirmFailure, recordSeenDamage } from './seen-damage.js'

export interface WriteResult extends FileInfo {
  /** Whether some stores missed this write. It is safe on at least m + 1, and `repair` completes it. */
  readonly degraded: boolean
  /** The stores that missed it. */
  readonly faults: readonly StoreReport[]
}

/** The reply to a writer whose change has been committed. */
export function writeResult(file: FileInfo, faults: readonly StoreReport[], published: boolean): WriteResult {
  const { name, size, version, storedAt } = file
  if (published) return { name, size, version, storedAt, degraded: faults.length > 0, faults }
  throw new TallystickError(
    'MANIFEST_PENDING',
    `Version ${version} of ${quote(name)} is stored, so do not repeat the change. But too few stores ` +
      `took its manifest, which "recover" would need: ${describeFaults(faults)}. The next command sends it again.`,
  )
}

/** Trouble on this machine after a commit must not read as if the change had failed. */
function asPending(cause: unknown): never {
  if (!(cause instanceof LocalTrouble)) throw cause
  const problem = 'The write is committed, but its manifest could not be sent, which the next command does.'
  throw new TallystickError('MANIFEST_PENDING', `${problem} ${cause.message}`, { cause })
}

export interface ChangeOptions extends FetchOptions {
  readonly pools?: BufferPools
}

export interface Outcome {
  readonly revisions: readonly Revision[]
  /** Columns that lack objects which the new revisions share with earlier ones. */
  readonly incomplete?: readonly number[]
  readonly tokens?: Commit['tokens']
  readonly startsAfresh?: boolean
}

/**
 * The stores that this process has given the key object, each with the number of the list of stores at that time. When
 * the list changes the object is sent again, since `replace` may have rebuilt a wiped store in the same place.
 */
const keyHolders = new WeakMap<Store, number>()

/** One change to one file, under its lock. It keeps the order of commit: objects, the catalog, manifests, the reply. */
export class Change {
  readonly context: Connected
  readonly lease: Lease
  readonly file: string
  readonly state: FileState | undefined
  /** With the file's versions in packs, if the change was begun by name. */
  readonly named: NameState
  readonly columns: readonly Column[]
  readonly signal: AbortSignal | undefined
  readonly fingerprints: Fingerprints
  readonly rows: RowWriter
  /** Whether the rows get tags for public audits. It is set before any are added. */
  tagged = false
  readonly #pages: PageRecord[] = []
  #placement: number
  #neededColumns = 0

  constructor(context: Connected, lock: { lease: Lease; named: NameState }, stores: Survey, options: ChangeOptions) {
    this.context = context
    this.lease = lock.lease
    this.named = lock.named
    this.file = lock.named.id
    this.state = lock.named.own
    this.columns = stores.columns
    this.signal = options.signal
    this.fingerprints = new Fingerprints(new Fetcher(context, stores.columns, options))
    const take: SegmentSink['take'] = (...sealed) => this.#storeSegment(...sealed)
    this.rows = new RowWriter(context, { write: lock.lease.id, signal: options.signal, take }, options.pools)
    this.#placement = stores.placement
  }

  /** From now on the change fails unless this many columns take all of it. */
  require(columns: number): void {
    if (columns > this.#neededColumns) this.context.catalog.driver.requireRoom?.()
    this.#neededColumns = columns
    requireColumns(this.columns, columns, 'This write')
  }

  /** Makes an object of this write durable on every sound column. Gives those that failed. */
  async store(name: string, bytesFor: (column: number) => Uint8Array): Promise<number[]> {
    const failed = await writeToAll(this.columns, name, bytesFor, this.signal)
    this.require(this.#neededColumns)
    return failed
  }

  /** Gives the stores what they need in order to make proofs. A folder of public files pays for this once. */
  async storeKeyObjects(): Promise<void> {
    const { placement } = this.context.stores
    if (sound(this.columns).every(({ store }) => keyHolders.get(store) === placement)) return
    await this.store(KEY_OBJECT, await keyObjects(this.context))
    for (const { store } of sound(this.columns)) keyHolders.set(store, placement)
  }

  /** The identity of the version that this change makes. */
  nextVersion(least: Numbering = numberingNow()): ManifestId {
    return { file: this.file, ...successorOf(this.named, least), generation: 0 }
  }

  /** Makes a layout short enough for a manifest. The pages that this takes are stored with the commit. */
  pack(layout: Layout): Layout {
    if (sumOf(layout, 'rows') > MAX_FILE_ROWS) throw tooLarge(this.context.geometry.rowBytes)
    return pack(this.context.keys, layout, this.lease.id, this.#pages)
  }

  /** Commits, and copies the manifests to the stores. Says whether enough of them took those. */
  async commit({ revisions, incomplete = [], tokens, startsAfresh }: Outcome): Promise<boolean> {
    const { context, lease, state } = this
    await forEachAhead(this.#pages, 8, (page) => this.store(pageName(page.id), () => page.sealed))
    const coding = context.catalog.format === 2 ? context.geometry : undefined
    const last = at(revisions, revisions.length - 1)
    const { version, stamp, name } = last
    const head = state && version < state.version ? state : { id: this.file, name, version, stamp, size: sizeOf(last) }
    const fixed = { lease: lease.id, serial: state?.serial ?? 0, head, oldest: last.oldest, pages: this.#pages }

    // Someone may still hold a ticket for an earlier, public version. The new manifest then carries a signed notice
    // too, from which that auditor learns that the file was changed or removed.
    const wasPublic = state?.revisions.some(({ manifest }) => noticeIn(manifest).length > 0)

    const packedAs = this.named.entries.length > 0 || this.named.removal ? this.named.name : undefined
    return this.commitBy(async (lacking, placement) => {
      const progress = { published: false, incomplete: [...incomplete, ...(name === undefined ? [] : lacking)] }
      const records = revisions.map((revision) => ({
        ...revision,
        ...progress,
        manifest: sealManifest(context.keys, { ...revision, coding, announced: revision.public || wasPublic }),
      }))
      const commit = { ...fixed, revisions: records, tokens, startsAfresh, packedAs, placement }
      return (await context.catalog.history.commit(commit)) && records.map((record) => [record, record.manifest])
    })
  }

  /**
   * `attempt` commits to the catalog, given the columns that lack this write and the number of the list of stores. It
   * gives each new revision with its manifest's object, or false if a store was replaced meanwhile.
   */
  async commitBy(
    attempt: (lacking: number[], placement: number) => Promise<[RevisionRecord, Uint8Array][] | false>,
  ): Promise<boolean> {
    const { context, lease } = this
    let records: Awaited<ReturnType<typeof attempt>>
    for (;;) {
      throwIfAborted(this.signal)
      records = await attempt(
        faultsOf(this.columns).map(({ column }) => column),
        this.#placement,
      )
      if (records) break
      await this.#followReplacement()
    }

    // Damage is recorded after the commit, because a commit with `startsAfresh` clears the file's findings.
    await recordSeenDamage(this.fingerprints.fetcher, lease, this.file)

    let published = true
    for (const [index, [record, object]] of records.entries()) {
      const ending = index === records.length - 1 ? lease.id : undefined
      published = (await publish(context, this.columns, record, object, ending).catch(asPending)) && published
    }
    if (records.length > 0) lease.drop()
    return published
  }

  /** `commit` for a new version of a live file, and the reply to its writer. */
  async commitVersion(revision: Revision & { name: string }, rest: Omit<Outcome, 'revisions'>): Promise<WriteResult> {
    const published = await this.commit({ ...rest, revisions: [revision] })
    return writeResult(fileInfo(revision.name, sizeOf(revision), revision), faultsOf(this.columns), published)
  }

  async #storeSegment(segment: Segment, objects: readonly Uint8Array[], fingerprints: Uint8Array): Promise<number[]> {
    this.fingerprints.remember(segment, fingerprints)
    if (this.tagged) await this.store(tagsName(segment), await tagSegment(this.context, segment, objects))
    return this.store(segmentName(segment), (column) => at(objects, column))
  }

  /** A store that was replaced during this write no longer counts, and its successor lacks the write. */
  async #followReplacement(): Promise<void> {
    const now = await survey(this.context, 'patient', this.signal)
    await onEach(this.columns, async (column) => {
      // A store that was wiped and rebuilt in the same place shows it by its marker.
      const identity = await identify(this.context.keys, column.store, { signal: this.signal })
      const sameStore = identity.state === 'online' && identity.marker.placement <= this.#placement
      if (sameStore && at(now.columns, column.column).saved === column.saved) return
      column.fault = fault(column, 'missing', 'it was replaced during this write')
    })
    throwIfAborted(this.signal)
    this.#placement = now.placement
    this.require(this.#neededColumns)
  }
}

/** Runs `work` when it is this writer's turn at the file. */
export function withChange<T>(
  context: Connected,
  { id: file, name }: Named,
  options: ChangeOptions,
  work: (change: Change) => Promise<T>,
): Promise<T> {
  return withLease(context, async (lease) => {
    const { placement } = context.stores
    let state = await lease.lock(file, options.signal)
    const stores = await survey(context, 'patient', options.signal)
    // A replacement may have come between the two, and it changes which columns the file is known to be whole on.
    if (stores.placement !== placement) state = await lease.lock(file, options.signal)
    const packed = name !== undefined && context.catalog.format === 2
    const named = packed
      ? at(await context.catalog.named([{ id: file, name }]), 0)
      : { id: file, name, own: state, entries: [], removal: undefined }
    const change = new Change(context, { lease, named }, stores, options)
    try {
      return await work(change)
    } catch (error) {
      await confirmFailure(change.fingerprints.fetcher, lease, file, error)
      throw error
    } finally {
      await change.rows.settle()
    }
  })
}
