import { setMaxListeners } from 'node:events'
import { abortable, onePer, settlesWithin } from '../../common/async.js'
import { at } from '../../common/check.js'
import { codeOf, TallystickError, throwIfAborted } from '../../common/errors.js'
import { LocalTrouble } from '../../common/local-trouble.js'
import { describeFaults, Faults, fault, faultFrom, isDamaged, type StoreReport } from '../../stores/faults.js'
import type { StoreOptions } from '../../stores/store.js'
import type { Column } from '../columns/survey.js'
import type { Records } from '../records/revisions.js'

/** The least that a read must lag behind the others before another column is asked as well. */
const HEDGE_MS = 250

/** How long a read usually takes. The fetchers of one operation share its columns, and so what they have learnt. */
const paceOf = onePer((_: readonly Column[]) => ({ typicalMs: 0 }))

export interface FetchOptions {
  readonly signal?: AbortSignal
  /** Called once for each store that a read had to work around. */
  readonly onFault?: (fault: StoreReport) => void
}

/** Reads from as few columns as will do, and remembers for the rest of an operation which ones to avoid. */
export class Fetcher {
  readonly context: Records
  readonly columns: readonly Column[]
  readonly signal: AbortSignal | undefined
  readonly faults = new Faults()
  /** The damage seen in objects, as opposed to markers, that has not been recorded yet. */
  #unrecorded = new Faults()
  readonly #recorded = new Faults()
  readonly #onFault: FetchOptions['onFault']
  readonly #pace: { typicalMs: number }

  constructor(context: Records, columns: readonly Column[], { signal, onFault }: FetchOptions) {
    this.context = context
    this.columns = columns
    this.signal = signal
    this.#onFault = onFault
    this.#pace = paceOf(columns)
    for (const column of columns) if (column.fault) this.#avoid(column.fault)
  }

  blame(report: StoreReport): void {
    const { state, proved } = at(this.columns, report.column)
    // Two kinds of fault are not recorded as damage. The empty mount point of an absent disk lacks every object, though
    // the disk may be whole. And a store that only fills a gap in the list was never given that column's bytes.
    if (isDamaged(report) && (!proved || state === 'unmarked') && this.faults.get(report.column)) return
    if (isDamaged(report) && proved && !this.#recorded.get(report.column)) this.#unrecorded.add(report)
    this.#avoid(report)
  }

  /** The damage that has been seen in objects since the last call, at most once for each column. */
  takeDamage(): StoreReport[] {
    const seen = this.#unrecorded.list()
    this.#unrecorded = new Faults()
    this.#recorded.add(...seen)
    return seen
  }

  /**
   * Calls `read` on m columns, and then on one more at a time, until `attempt` succeeds or none is left. `read` says
   * whether it got all that it asked for. Even an offline store is tried in the end, since blocks prove themselves.
   */
  async fetch(
    read: (column: Column, options: StoreOptions) => Promise<boolean>,
    attempt: () => Promise<boolean> | boolean,
  ): Promise<boolean> {
    const pace = this.#pace
    const queue = this.columns.toSorted((a, b) => this.#rank(a) - this.#rank(b))
    const pending = new Map<Column, Promise<void>>()
    const late = new Set<Column>()
    const startedAt = new Map<Column, number>()
    const moving = new Set<Column>()
    const finished = new AbortController()
    setMaxListeners(0, finished.signal)
    let arrived = 0
    let trouble: LocalTrouble | undefined
    const unanswered: StoreReport[] = []

    const launch = async (column: Column): Promise<void> => {
      const started = performance.now()
      startedAt.set(column, started)
      try {
        if (await read(column, { signal: finished.signal, onMoved: () => moving.add(column) })) {
          arrived++
          pace.typicalMs += (performance.now() - started - pace.typicalMs) / (pace.typicalMs > 0 ? 4 : 1)
        }
      } catch (error) {
        if (error instanceof LocalTrouble) trouble = error
        else if (codeOf(error) !== 'ABORTED') {
          const report = faultFrom(column, error)
          if (report.status === 'unreachable' && !column.doubted) unanswered.push(report)
          this.blame(report)
        }
      } finally {
        pending.delete(column)
        late.delete(column)
      }
    }

    try {
      for (let wanted = this.context.geometry.dataColumns; ; ) {
        throwIfAborted(this.signal)
        if (trouble) throw trouble
        // A doubted store is asked only if the others fail, and never because they are late.
        for (let next = queue[0]; next; next = queue[0]) {
          if (arrived + pending.size - (next.doubted ? 0 : late.size) >= wanted) break
          if (next.doubted) this.#checkMayDoubt(unanswered)
          queue.shift()
          pending.set(next, launch(next))
        }
        if (arrived >= wanted || pending.size === 0) {
          const last = pending.size + queue.length === 0
          wanted = arrived + 1
          if (await attempt()) return true
          if (last) return false
          continue
        }
        const any = abortable(Promise.race(pending.values()), this.signal)
        if (queue.length > 0 && !(await settlesWithin(any, Math.max(HEDGE_MS, 2 * pace.typicalMs)))) {
          // Until some read has finished, nothing shows how fast the link is, and one that moves is not lagging.
          for (const column of pending.keys()) if (pace.typicalMs > 0 || !moving.has(column)) late.add(column)
        } else await any
      }
    } finally {
      finished.abort()
      // Where every read is slow, the link is to blame and no store.
      const slowSince = performance.now() - 2 * pace.typicalMs
      for (const column of late) {
        const isSlow = !this.signal?.aborted && !trouble && (startedAt.get(column) ?? 0) < slowSince
        if (isSlow) this.blame(fault(column, 'unreachable', 'it is slow to answer'))
      }
    }
  }

  /** Where enough stores remember, a doubted one stands in for bytes that they have lost, and not for an outage. */
  #checkMayDoubt(unanswered: readonly StoreReport[]): void {
    const remembering = this.columns.filter(({ doubted }) => !doubted).length
    if (unanswered.length === 0 || remembering < this.context.geometry.dataColumns) return
    throw new TallystickError(
      'TOO_FEW_STORES',
      `Too few of the stores that remember gave these bytes: ${describeFaults(unanswered)}. The others may hold forgeries. ` +
        'Bring stores back, or recover into a new folder without these.',
    )
  }

  #avoid(report: StoreReport): void {
    const first = !this.faults.get(report.column)
    this.faults.add(report)
    if (first) this.#onFault?.(report)
  }

  /** Sound columns first, then those that answer wrongly, then those that may not answer. Doubted ones come last. */
  #rank({ column, doubted }: Column): number {
    const status = this.faults.get(column)?.status
    return (doubted ? 3 : 0) + (status === undefined ? 0 : status === 'unreachable' ? 2 : 1)
  }
}
