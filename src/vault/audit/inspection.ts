import type { Observation } from '../../catalog/health.js'
import type { FileRecord, FileState } from '../../catalog/records.js'
import { isPack } from '../../catalog/records.js'
import { type CallOptions, forEachAhead, Limiter } from '../../common/async.js'
import { codeOf } from '../../common/errors.js'
import { countFitting } from '../../common/grouper.js'
import { fault, faultFrom, type StoreReport } from '../../stores/faults.js'
import { objectBytes } from '../../stores/vault-objects.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, survey } from '../columns/survey.js'
import { Traffic } from '../columns/traffic.js'
import { checkFileIsCurrent } from '../manifests/stale-catalog.js'
import { findingsOf } from '../records/findings.js'
import { type Lease, withLease } from '../records/lease.js'
import type { Selected } from '../records/selection.js'
import { BufferPool } from '../rows/buffers.js'

/** Files that are pinned, and challenged, together. */
const BATCH_FILES = 256
/** A batch ends sooner if its packs have this many bytes or files, since each row and file takes some memory. */
const BATCH_PACKED = { bytes: 256 << 20, files: 32_768 }

/** What one audit or repair shares among its files. */
export class Inspection {
  readonly context: Connected
  readonly columns: readonly Column[]
  readonly signal: AbortSignal | undefined
  readonly buffers: BufferPool
  /** Bounds the whole segments in memory. */
  readonly largeSegments: Limiter = new Limiter(3)
  readonly traffic: Traffic
  /** The column that `replace` has just filled with unchecked copies, and the first damage found in those. */
  handover: { readonly column: number; damage?: StoreReport } | undefined
  /** What came of syncing each column's folders, in this batch. */
  readonly #persisted = new Map<string, Promise<StoreReport | undefined>>()

  private constructor(
    context: Connected,
    columns: readonly Column[],
    traffic: Traffic,
    signal: AbortSignal | undefined,
  ) {
    this.context = context
    this.columns = columns
    this.traffic = traffic
    this.signal = signal
    this.buffers = new BufferPool(objectBytes(context.geometry.segmentRows))
  }

  static async begin(context: Connected, { signal }: CallOptions, proving: boolean): Promise<Inspection> {
    const traffic = new Traffic()
    const { columns } = await survey(context, proving ? 'proving' : 'patient', signal, traffic)
    return new Inspection(context, columns, traffic, signal)
  }

  /** Whether a column is still worth asking. One whose marker is damaged is. */
  reaches(column: Column): boolean {
    return column.fault?.status !== 'unreachable'
  }

  /** The fault that a failed read amounts to. A store that did not answer is not asked again. */
  failed(column: Column, error: unknown): StoreReport {
    const report = faultFrom(column, error)
    if (codeOf(error) !== 'STORE_FAULT') column.fault = report
    return report
  }

  /**
   * Makes an object that was found whole durable, and gives the fault if that fails. A write that stopped just before
   * its last sync leaves an object that reads well, and that a power cut would still take.
   */
  async persist(column: Column, name: string): Promise<StoreReport | undefined> {
    if (!column.store.persist) return undefined
    if (!this.reaches(column)) return column.fault
    const folder = name.slice(0, Math.max(0, name.lastIndexOf('/')))
    const key = `${column.column}/${folder}`
    const outcome =
      this.#persisted.get(key) ??
      column.store.persist(folder, { signal: this.signal }).then(
        () => undefined,
        (error) => this.failed(column, error),
      )
    this.#persisted.set(key, outcome)
    return outcome
  }

  /**
   * Runs `work` on the files' states, a batch at a time, while gc leaves them alone. Before it reports damage it calls
   * `confirm`.
   */
  async inBatches(
    files: readonly Selected[],
    work: (states: FileState[], confirm: (doomed: readonly FileState[]) => Promise<void>) => Promise<void>,
  ): Promise<void> {
    const shares = (file: Selected): number[] =>
      isPack(file) ? [file.size / BATCH_PACKED.bytes, (file.count ?? 0) / BATCH_PACKED.files] : []
    for (let start = 0; start < files.length; ) {
      const next = files.slice(start, start + BATCH_FILES)
      const ids = next.slice(0, countFitting(next, shares)).map(({ id }) => id)
      start += ids.length
      this.#persisted.clear()
      await withLease(this.context, async (lease) =>
        work(await lease.pin(ids), (doomed) => this.confirm(lease, doomed)),
      )
    }
  }

  /** Throws if a lapsed lease, or an old catalog, explains the damage to files that seem beyond repair. */
  async confirm(lease: Lease, doomed: readonly Pick<FileRecord, 'id'>[]): Promise<void> {
    await lease.confirm()
    await forEachAhead(doomed, 8, ({ id }) => checkFileIsCurrent(this, id))
  }

  /** Whether a version's faults are what an old catalog would cause, whose segments gc has rightly deleted. */
  isDoomed(faults: readonly StoreReport[]): boolean {
    return faults.length > this.context.geometry.parityColumns && faults.some(({ status }) => status === 'missing')
  }

  /** What to record of a file. If every byte of it was read, earlier findings on the columns without faults are cleared. */
  observe(file: FileRecord, faults: readonly StoreReport[], inFull: boolean): Observation {
    const isCleared = (column: number): boolean => inFull && !faults.some((report) => report.column === column)
    return {
      id: file.id,
      findings: findingsOf(faults),
      cleared: file.findings.map(({ column }) => column).filter(isCleared),
      audited: this.columns.every((column) => this.reaches(column)),
    }
  }

  /**
   * `replace` copies objects unchecked, so wrong bytes among them are not the new store's fault. They are reported as
   * missing from it, not as corrupt.
   */
  attribute(report: StoreReport | undefined): StoreReport | undefined {
    if (report?.status !== 'corrupt' || report.column !== this.handover?.column) return report
    this.handover.damage ??= report
    return fault(report, 'missing', 'the store that it replaces had no good copy to give it')
  }
}
