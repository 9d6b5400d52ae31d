import type { FileState } from '../catalog/records.js'
import type { CallOptions } from '../common/async.js'
import { codeOf, messageOf, throwIfAborted } from '../common/errors.js'
import { compactFile } from './compact.js'
import type { Context } from './context.js'
import { survey } from './io/columns.js'
import { withLease } from './lease.js'
import { publishPending } from './publish.js'
import { filesWhere, repairFiles } from './repair.js'
import { Faults, type StoreReport } from './reports.js'
import { checkCatalogIsCurrent, type Swept, sweepStores } from './sweep.js'

export interface GcReport {
  /** Whether every store was swept and every file that needed it was compacted. */
  readonly ok: boolean
  /** In column order. */
  readonly stores: readonly StoreReport[]
  /** Counted over all stores. */
  readonly objectsRemoved: number
  readonly bytesFreed: number
  readonly filesCompacted: number
  /** Files that keep dead bytes or fragments for now. */
  readonly skipped: readonly { readonly name: string; readonly reason: string }[]
}

/** What stops one file's compaction and no other's. */
const OBSTACLES = new Set(['TOO_FEW_STORES', 'STORE_FULL', 'DATA_LOST', 'CONFLICT'])

function isUntoldRemoval({ name, revisions }: FileState): boolean {
  return name === undefined && revisions.some(({ incomplete }) => incomplete.length > 0)
}

/** Frees what no retained version needs, and compacts files. It is the only operation that removes anything. */
export async function gc(context: Context, options: CallOptions = {}): Promise<GcReport> {
  const { signal, onProgress } = options
  await context.catalog.driver.checkIntegrity()
  const { columns } = await survey(context, 'write', signal)
  const sweep = { context, columns, signal }
  const hopeless = await checkCatalogIsCurrent(sweep)
  const wasPending = (await context.catalog.history.unpublished('', 1)).length > 0
  const swept: Swept = { objectsRemoved: 0, bytesFreed: 0 }
  // Sweeping comes first, since on full stores nothing else can be written.
  await sweepStores(sweep, swept, hopeless)

  await publishPending(context, signal)
  const removals = await filesWhere(context, isUntoldRemoval)
  if (removals.length > 0) await repairFiles(context, removals, { signal })

  const files = await filesWhere(context, ({ name }) => name !== undefined)
  const skipped: { name: string; reason: string }[] = []
  let filesCompacted = 0
  for (const [index, { id }] of files.entries()) {
    throwIfAborted(signal)
    await withLease(context, async (lease) => {
      const [state] = await lease.pin([id])
      if (state?.name === undefined) return
      try {
        if (await compactFile(context, state, signal)) filesCompacted++
      } catch (error) {
        if (!OBSTACLES.has(codeOf(error) ?? '')) throw error
        skipped.push({ name: state.name, reason: messageOf(error) })
      }
    })
    onProgress?.({ done: index + 1, total: files.length, unit: 'files' })
  }
  if (wasPending || filesCompacted + skipped.length > 0) await sweepStores(sweep, swept)

  const stores = new Faults().add(...columns.map(({ fault }) => fault)).over(columns)
  const ok = skipped.length === 0 && stores.every(({ status }) => status === 'ok')
  return { ok, stores, ...swept, filesCompacted, skipped }
}
