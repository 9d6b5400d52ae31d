import type { CallOptions } from '../common/async.js'
import { checkInteger } from '../common/check.js'
import { TallystickError } from '../common/errors.js'
import { Faults, type StoreReport } from '../stores/faults.js'
import type { Shelf } from '../vault/shelf/shelf.js'
import { checkFlag, checkTexts } from './options.js'
import { infoOf, loadSnapshots, resolveId, type Snapshot, type SnapshotInfo, seriesOf } from './record.js'

const DAY_MS = 86_400_000

/** Each rule keeps the newest snapshot of that many periods which have one, by local time. Weeks begin on Monday. */
export interface Policy {
  readonly keepLast?: number
  readonly keepDaily?: number
  readonly keepWeekly?: number
  readonly keepMonthly?: number
  readonly keepYearly?: number
}

export interface ForgetOptions extends CallOptions, Policy {
  /** The snapshots to drop, in the place of a policy. */
  readonly snapshots?: readonly string[]
  /** Says what would be dropped, and drops nothing. */
  readonly dryRun?: boolean
}

export interface ForgetReport {
  /** Oldest first. One whose record is lost is in neither list. */
  readonly forgotten: readonly SnapshotInfo[]
  readonly kept: readonly SnapshotInfo[]
  /** The stores that do not know of it yet. `gc` and `repair` tell them. */
  readonly faults: readonly StoreReport[]
}

const dayOf = (date: Date): number => Date.UTC(date.getFullYear(), date.getMonth(), date.getDate()) / DAY_MS

/** For each rule, the number of the period that a snapshot falls in. */
const PERIODS: Readonly<Record<keyof Policy, (date: Date, index: number) => number>> = {
  keepLast: (_, index) => index,
  keepDaily: dayOf,
  // Day 0 was a Thursday.
  keepWeekly: (date) => Math.floor((dayOf(date) + 3) / 7),
  keepMonthly: (date) => 12 * date.getFullYear() + date.getMonth(),
  keepYearly: (date) => date.getFullYear(),
}
const RULES = Object.keys(PERIODS) as (keyof Policy)[]

/** The ids of the snapshots, given oldest first, that a policy drops. It applies to each series apart. */
export function droppedBy(policy: Policy, snapshots: readonly Snapshot[], nowMs: number): string[] {
  const bySeries = new Map<string, Snapshot[]>()
  // One from the future was timed by a wrong clock. It stays, and does not push real ones out.
  for (const snapshot of snapshots.filter(({ timeMs }) => timeMs <= nowMs).reverse()) {
    if (!bySeries.get(seriesOf(snapshot))?.push(snapshot)) bySeries.set(seriesOf(snapshot), [snapshot])
  }
  return [...bySeries.values()].flatMap((series) => {
    const kept = new Set(series.slice(0, 1))
    for (const rule of RULES) {
      const periods = new Set<number>()
      for (const [index, snapshot] of series.entries()) {
        const period = PERIODS[rule](new Date(snapshot.timeMs), index)
        if (periods.size === (policy[rule] ?? 0) || periods.has(period)) continue
        periods.add(period)
        kept.add(snapshot)
      }
    }
    return series.filter((snapshot) => !kept.has(snapshot)).map(({ id }) => id)
  })
}

/** Drops snapshots. It needs no store, so it works when they are full; `gc` then frees the space. */
export async function forget(shelf: Shelf, options: ForgetOptions): Promise<ForgetReport> {
  const named = checkTexts('snapshots', options.snapshots)
  const dryRun = checkFlag('dryRun', options.dryRun)
  const rules = RULES.filter((rule) => options[rule] !== undefined)
  for (const rule of rules) checkInteger(rule, options[rule])
  if (named.length > 0 === rules.length > 0) {
    throw new TallystickError(
      'INVALID_ARGUMENT',
      'Name the snapshots to forget, or else say how many to keep, but not both.',
    )
  }
  const { snapshots } = await loadSnapshots(shelf)
  const dropped = new Set(rules.length > 0 ? droppedBy(options, snapshots, Date.now()) : [])
  for (const given of named) dropped.add(await resolveId(shelf, given))
  const faults = new Faults()
  const outcomes = dryRun ? [] : await Promise.allSettled([...dropped].map((id) => shelf.forget(id)))
  for (const outcome of outcomes) {
    if (outcome.status === 'rejected') throw outcome.reason
    faults.add(...outcome.value)
  }
  const infos = (gone: boolean): SnapshotInfo[] => snapshots.filter(({ id }) => dropped.has(id) === gone).map(infoOf)
  return { forgotten: infos(true), kept: infos(false), faults: faults.list() }
}
