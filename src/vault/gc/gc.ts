import { isHidden } from '../../catalog/names.js'
import { halfRecovered } from '../../catalog/packs.js'
import type { FileState } from '../../catalog/records.js'
import type { Unaccounted } from '../../catalog/unexplained.js'
import type { CallOptions } from '../../common/async.js'
import { invalid } from '../../common/check.js'
import { codeOf, messageOf, throwIfAborted } from '../../common/errors.js'
import { Faults, type StoreReport } from '../../stores/faults.js'
import { SNAPSHOTS_NAME } from '../audit/chunk-packs.js'
import type { Connected } from '../columns/store-list.js'
import { sound, survey } from '../columns/survey.js'
import { retireDeposits } from '../deposit/deposit.js'
import { compactFile, needsCompaction, OBSTACLES } from '../files/compact.js'
import { publishPending } from '../manifests/publish.js'
import { checkCatalogIsCurrent } from '../manifests/stale-catalog.js'
import type { Scan } from '../manifests/store-listing.js'
import { withLease } from '../records/lease.js'
import { filesWhere } from '../records/listing.js'
import { repairFiles } from '../repair/repair.js'
import { repack } from './repack.js'
import { type Swept, sweepStores } from './sweep.js'
import { accountForObjects, countUnexplained, type UnexplainedData } from './unexplained.js'

export interface GcOptions extends CallOptions {
  /** Gives up the segments that `recover` found and no manifest names, which are otherwise kept. */
  readonly dropUnexplained?: boolean
  /** The share of the snapshots' packs that may stay unused, to spare traffic: from 0 to 1. Default 0.05. */
  readonly maxUnused?: number
}

export interface GcReport {
  /** Whether every store was swept and every file that needed it was compacted, or was left alone on purpose. */
  readonly ok: boolean
  /** In column order. */
  readonly stores: readonly StoreReport[]
  /** Counted over all stores. */
  readonly objectsRemoved: number
  readonly bytesFreed: number
  /** Files whose rows were rewritten, or moved into a pack. */
  readonly filesCompacted: number
  /** Packs that were rewritten without their removed bytes, or merged, and the snapshots' packs that went. */
  readonly packsRewritten: number
  /** Files that keep dead bytes or fragments for now. */
  readonly skipped: readonly { readonly name: string; readonly reason: string }[]
  /** What was kept because `recover` could not account for it. */
  readonly unexplained: UnexplainedData
}

/** What freeing the snapshots' chunks came to. */
export interface Pruned {
  /** The packs that went. */
  readonly packs: number
  readonly problem?: string
  /** Why they were left alone on purpose. */
  readonly postponed?: string
}

const MAY_BE_NEEDED =
  'A snapshot whose record is lost may need their chunks, so those stay while any segment is unexplained.'
const MAY_BE_SHARED =
  'A version whose manifests are lost may share its rows, so they stay while any segment is unexplained.'

function isUntoldRemoval({ name, revisions }: FileState): boolean {
  return name === undefined && revisions.some(({ incomplete }) => incomplete.length > 0)
}

/**
 * The objects that no manifest names but gc must keep, since they may belong to a file whose manifests are lost. Stores
 * that were away during `recover` are searched for them now.
 */
async function unaccountedFor(scan: Scan, drop: boolean): Promise<Unaccounted> {
  const { unexplained } = scan.context.catalog
  const { names, unlisted } = await unexplained.read()
  const returned = sound(scan.columns).filter(({ column }) => unlisted.includes(column))
  if (drop) await unexplained.change({ remove: [...names], listed: returned.map(({ column }) => column) })
  else if (returned.length > 0) await accountForObjects(scan, returned)
  return unexplained.read()
}

/** Frees what no retained version needs, and compacts files. It is the only operation that removes anything. */
export async function gc(
  context: Connected,
  options: GcOptions = {},
  pruneSnapshots?: (maxUnused: number) => Promise<Pruned>,
): Promise<GcReport> {
  const { signal, onProgress, maxUnused = 0.05 } = options
  if (typeof maxUnused !== 'number' || !(maxUnused >= 0 && maxUnused <= 1))
    throw invalid('maxUnused', 'a number from 0 to 1', maxUnused)
  await context.catalog.driver.checkIntegrity()
  const { columns } = await survey(context, 'patient', signal)
  const scan = { context, columns, signal }
  if ((await context.catalog.packs.all()).some(({ indexed }) => !indexed)) throw halfRecovered()
  const hopeless = await checkCatalogIsCurrent(scan)
  const wasPending = (await context.catalog.history.unpublished('', 1)).length > 0
  const spared = await unaccountedFor(scan, options.dropUnexplained === true)
  const swept: Swept = { objectsRemoved: 0, bytesFreed: 0 }
  // Sweeping comes first, since on full stores nothing else can be written. A manifest that cannot be used may be all
  // that describes the unexplained segments, so it stays as long as they do.
  const unexplained = countUnexplained(
    await sweepStores(scan, swept, spared, spared.names.size > 0 ? new Set() : hopeless),
  )

  await publishPending(context, signal)
  await retireDeposits(context, columns, signal)
  const removals = await filesWhere(context, isUntoldRemoval)
  if (removals.length > 0) await repairFiles(context, { files: removals }, { signal })

  const hasChunks = (await context.catalog.shelved.packIds()).length > 0
  const pruned = hasChunks
    ? unexplained.segments > 0
      ? { packs: 0, postponed: MAY_BE_NEEDED }
      : await pruneSnapshots?.(maxUnused)
    : undefined
  const { filesPacked, skipped, ...repacked } = await repack(scan, unexplained.segments === 0)
  const packsRewritten = repacked.packsRewritten + (pruned?.packs ?? 0)
  const reason = pruned?.problem ?? pruned?.postponed
  if (reason !== undefined) skipped.push({ name: SNAPSHOTS_NAME, reason })
  const files = await filesWhere(context, (file) => file.name !== undefined && !isHidden(file.name))
  let filesCompacted = filesPacked
  for (const [index, { id }] of files.entries()) {
    throwIfAborted(signal)
    await withLease(context, async (lease) => {
      const [state] = await lease.pin([id])
      if (state?.name === undefined) return
      try {
        if (unexplained.segments === 0) filesCompacted += Number(await compactFile(context, state, signal))
        else if (await needsCompaction(context, state)) skipped.push({ name: state.name, reason: MAY_BE_SHARED })
      } catch (error) {
        if (!OBSTACLES.has(codeOf(error) ?? '')) throw error
        skipped.push({ name: state.name, reason: messageOf(error) })
      }
    })
    onProgress?.({ done: index + 1, total: files.length, unit: 'files' })
  }
  if (wasPending || filesCompacted + packsRewritten + skipped.length > 0) await sweepStores(scan, swept, spared)

  const stores = new Faults().add(...columns.map(({ fault }) => fault)).over(columns)
  const ok =
    skipped.every(({ reason }) => reason === MAY_BE_SHARED || reason === pruned?.postponed) &&
    stores.every(({ status }) => status === 'ok')
  return { ok, stores, ...swept, filesCompacted, packsRewritten, skipped, unexplained }
}
