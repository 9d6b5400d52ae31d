import { isHidden } from '../../catalog/names.js'
import { isChunkPack, isSetAside } from '../../catalog/shelved.js'
import type { CallOptions } from '../../common/async.js'
import { at } from '../../common/check.js'
import { Faults, type StoreReport } from '../../stores/faults.js'
import type { Retention } from '../../stores/store.js'
import type { Connected } from '../columns/store-list.js'
import { faultsOf, onEach, survey } from '../columns/survey.js'
import { currentDeposit } from '../records/deposit.js'
import { knownFaults } from '../records/findings.js'
import { isEntry } from '../records/versions.js'
import { compareObject } from './scrub-objects.js'

/** A store now, and its record over all audits. Times are ISO 8601, or `null` for never. */
export interface StoreHealth extends StoreReport {
  readonly audits: number
  readonly failedAudits: number
  readonly lastAuditAt: string | null
  readonly lastFailureAt: string | null
  /** Whether it says that it keeps what is deleted or replaced, and for how long, if it says that. */
  readonly remembers: boolean
  readonly retainMs: number | null
}

export interface VaultStatus {
  /** Whether every store is online and nothing is known to need repair. */
  readonly ok: boolean
  /** 2, or 1 for a vault that has not been upgraded. */
  readonly format: number
  readonly parity: number
  readonly keep: number
  /** In column order. */
  readonly stores: readonly StoreHealth[]
  readonly files: number
  /** The sum of the newest versions' sizes. */
  readonly size: number
  readonly snapshots: number
  /** What the snapshots take together, compressed and before parity. */
  readonly snapshotBytes: number
  /** Files that a store missed a write of, in which some call has seen damage, or whose manifest is on too few stores. */
  readonly filesToRepair: number
  readonly filesNeverAudited: number
  /** The last audit of the file that has waited longest, among those that have had one. */
  readonly oldestAuditAt: string | null
  /** Whether at least m stores remember, so that the vault can be recovered as of an earlier time. */
  readonly enoughRemember: boolean
  readonly keyDeposited: boolean
  /** The time that a read-only vault shows. */
  readonly asOf: string | null
}

/** How far a database's clock may be ahead of this machine's. */
const CLOCK_SLACK_MS = 600_000

/** What is known of a file with rows of its own, or of a pack and so of every file in it. */
interface Standing {
  readonly needsRepair: boolean
  readonly auditedAt: number
}

function timeOf(ms: number | undefined): string | null {
  return ms && ms < Infinity ? new Date(ms).toISOString() : null
}

/** What the catalog and the stores' markers say. It reads no data. */
export async function status(context: Connected, options: CallOptions = {}): Promise<VaultStatus> {
  const { columns } = await survey(context, 'patient', options.signal)
  const faults = new Faults().add(...columns.map((column) => column.fault))
  const deposit = await currentDeposit(context)
  const retentions = new Map<number, Retention | undefined>()
  await onEach(columns, async (column) => {
    if (deposit) faults.add(await compareObject(column, deposit.name, deposit.file, options.signal))
    const retention = await column.store.retention?.({ signal: options.signal })
    if (!retention?.isSuspended) retentions.set(column.column, retention)
  })
  faults.add(...faultsOf(columns))
  const totals = { files: 0, size: 0, filesToRepair: 0, filesNeverAudited: 0 }
  const now = Date.now()
  let oldestAudit = Infinity
  const count = (file: Standing, size: number): void => {
    totals.files++
    totals.size += size
    if (file.needsRepair) totals.filesToRepair++
    // An audit in the future was timed by a wrong clock, and proves nothing about how recent it is.
    if (file.auditedAt === 0 || file.auditedAt > now + CLOCK_SLACK_MS) totals.filesNeverAudited++
    else oldestAudit = Math.min(oldestAudit, file.auditedAt)
  }
  let snapshotBytes = 0
  const packs = new Map<string, Standing>()
  for await (const file of context.catalog.states()) {
    const unpublished = file.revisions.some(({ published }) => !published)
    if (file.name === undefined) {
      if (unpublished && !isSetAside(file)) totals.filesToRepair++
      continue
    }
    const known = knownFaults(columns, file)
    faults.add(...known.filter(({ column }) => !at(columns, column).fault))
    const standing = { needsRepair: known.length > 0 || unpublished, auditedAt: file.auditedAt }
    if (isChunkPack(file)) snapshotBytes += file.size
    if (isHidden(file.name)) packs.set(file.id, standing)
    else count(standing, file.size)
  }
  for await (const heads of packs.size > 0 ? context.catalog.heads('') : []) {
    for (const head of heads)
      if (isEntry(head)) count(packs.get(head.pack) ?? { needsRepair: false, auditedAt: 0 }, head.size)
  }

  const records = await context.catalog.health.stores()
  const stores = faults.over(columns).map((report) => {
    const record = records.find(({ location }) => location === report.location)
    const times = { lastAuditAt: timeOf(record?.auditedAt), lastFailureAt: timeOf(record?.failedAt) }
    const retention = retentions.get(report.column)
    const memory = { remembers: retention !== undefined, retainMs: retention?.retainMs ?? null }
    return { ...report, audits: record?.audits ?? 0, failedAudits: record?.failures ?? 0, ...times, ...memory }
  })
  const snapshots = (await context.catalog.shelved.snapshotIds()).length
  const { parityColumns: parity, keep } = context.geometry
  const ok =
    faults.list().length === 0 &&
    totals.filesToRepair === 0 &&
    ![...packs.values()].some(({ needsRepair }) => needsRepair)
  return {
    ok,
    format: context.catalog.format,
    parity,
    keep,
    stores,
    ...totals,
    snapshots,
    snapshotBytes,
    oldestAuditAt: timeOf(oldestAudit),
    enoughRemember: stores.filter(({ remembers }) => remembers).length >= context.geometry.dataColumns,
    keyDeposited: deposit !== undefined,
    asOf: timeOf(context.stores.places.asOf?.timeMs),
  }
}
