import type { Observation } from '../../catalog/health.js'
import type { FileRecord, FileState } from '../../catalog/records.js'
import { type CallOptions, Limiter } from '../../common/async.js'
import { codeOf } from '../../common/errors.js'
import { fault, faultFrom, type StoreReport } from '../../stores/faults.js'
import type { Store } from '../../stores/store.js'
import { objectBytes } from '../../stores/vault-objects.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, survey } from '../columns/survey.js'
import { checkFileIsCurrent } from '../manifests/stale-catalog.js'
import { findingsOf } from '../records/findings.js'
import { withLease } from '../records/lease.js'
import { BufferPool } from '../rows/buffers.js'

/** Files that are pinned, and challenged, together. */
const BATCH_FILES = 64

/** What one audit or repair shares among its files. */
export class Inspection {
  readonly context: Connected
  readonly columns: readonly Column[]
  readonly signal: AbortSignal | undefined
  readonly buffers: BufferPool
  /** Bounds the whole segments in memory. */
  readonly largeSegments: Limiter = new Limiter(3)
  bytesMoved = 0
  /** The column that `replace` has just filled with unchecked copies, and the first damage found in those. */
  handover: { readonly column: number; damage?: StoreReport } | undefined

  private constructor(context: Connected, columns: readonly Column[], signal: AbortSignal | undefined) {
    this.context = context
    this.columns = columns.map((column) => ({ ...column, store: this.#counting(column.store) }))
    this.signal = signal
    this.buffers = new BufferPool(objectBytes(context.geometry.segmentRows))
  }

  static async begin(context: Connected, { signal }: CallOptions, proving: boolean): Promise<Inspection> {
    return new Inspection(context, (await survey(context, proving ? 'proving' : 'patient', signal)).columns, signal)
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
   * Runs `work` on the files' states, a batch at a time, while gc leaves them alone. Before it reports damage it calls
   * `confirm`, with the files that seem beyond repair, which throws if a lapsed lease or an old catalog explains it.
   */
  async inBatches(
    files: readonly Pick<FileRecord, 'id'>[],
    work: (states: FileState[], confirm: (doomed: readonly FileState[]) => Promise<void>) => Promise<void>,
  ): Promise<void> {
    for (let start = 0; start < files.length; start += BATCH_FILES) {
      const ids = files.slice(start, start + BATCH_FILES).map(({ id }) => id)
      await withLease(this.context, async (lease) =>
        work(await lease.pin(ids), async (doomed) => {
          await lease.confirm()
          for (const { id } of doomed) await checkFileIsCurrent(this, id)
        }),
      )
    }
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

  #counting(store: Store): Store {
    const { gather } = store
    return {
      ...store,
      read: async (name, offset, into, options) => {
        const size = await store.read(name, offset, into, options)
        this.bytesMoved += Math.max(0, Math.min(into.length, (Number(size) || 0) - offset))
        return size
      },
      write: async (name, data, options) => {
        await store.write(name, data, options)
        this.bytesMoved += data.length
      },
      gather:
        gather &&
        (async (reads, blockBytes, options) => {
          const gathered = await gather(reads, blockBytes, options)
          this.bytesMoved += gathered.blocks.length
          return gathered
        }),
    }
  }
}
