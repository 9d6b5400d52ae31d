import type { CallOptions } from '../../common/async.js'
import type { ByteRange } from '../../common/ranges.js'
import { Faults, type StoreReport } from '../../stores/faults.js'
import { faultsOf } from '../columns/survey.js'
import type { ReadEstimate } from './estimate.js'
import type { Inspection } from './inspection.js'
import { scrubDeposit } from './scrub-objects.js'

export interface AuditOptions extends CallOptions {
  /** Files or folders. By default, every file. */
  readonly names?: readonly string[]
  /** Independent samples to take. Default 1. */
  readonly rounds?: number
  /** Reads every block, fingerprint and manifest instead. */
  readonly full?: boolean
  /** Takes one sample of all the files together, instead of one of each. It costs the same at any size. */
  readonly quick?: boolean
  /** Called before a plain audit reads a great deal from remote stores. Aborting the signal in it stops the audit. */
  readonly onEstimate?: (estimate: ReadEstimate) => void
}

/** One retained version of one file. */
export interface FileAudit {
  /** Set for a path in a snapshot that has lost bytes. All snapshots together are one entry, "(snapshots)". */
  readonly snapshot?: string
  readonly name: string
  readonly version: number
  readonly ok: boolean
  /** The stores that failed for this version. */
  readonly faults: readonly StoreReport[]
  /** The chance that damage to 1% of one store's blocks of it would have been found. */
  readonly detectionProbability: number
  /** Whether wrong responses formed a codeword, which takes more than k stores acting together. */
  readonly collusion: boolean
  /** The bytes that cannot be restored from the stores that answered. Only reading every block finds these. */
  readonly lost: readonly ByteRange[]
}

export interface AuditReport {
  readonly ok: boolean
  readonly full: boolean
  readonly quick: boolean
  /** In column order. */
  readonly stores: readonly StoreReport[]
  /** In a quick audit, only those that are damaged. */
  readonly files: readonly FileAudit[]
  readonly bytesMoved: number
  /** The calls made to all stores together. */
  readonly requests: number
  /** The lowest among the files. In a quick audit, that for damage to 1% of all that a store holds of the files. */
  readonly detectionProbability: number
}

/** Records how each store fared, and gives the report. `unplaced` are faults that no file in it carries. */
export async function conclude(
  inspection: Inspection,
  depth: Pick<AuditReport, 'full' | 'quick' | 'detectionProbability'>,
  files: readonly FileAudit[],
  unplaced: readonly StoreReport[] = [],
): Promise<AuditReport> {
  const { context, columns, traffic } = inspection
  const deposit = await scrubDeposit(inspection, false)
  const faults = new Faults().add(...faultsOf(columns), ...deposit.found.list())
  for (const file of files) faults.add(...file.faults)
  const stores = faults.add(...unplaced).over(columns)
  await context.catalog.health.recordStores(stores.map(({ location, status }) => ({ location, ok: status === 'ok' })))
  const ok = faults.list().length === 0 && files.every((file) => file.ok)
  const { full, quick, detectionProbability } = depth
  return { ok, full, quick, stores, files, ...traffic, detectionProbability }
}
