import type { RevisionRecord } from '../../catalog/records.js'
import { forEachAhead } from '../../common/async.js'
import { codeOf } from '../../common/errors.js'
import { faultFrom, type StoreReport } from '../../stores/faults.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, faultsOf, sound, survey } from '../columns/survey.js'
import { manifestQuorum } from '../format/geometry.js'
import { manifestName } from '../format/object-names.js'
import { manifestObject } from '../records/pack-records.js'

/** Writes an object to every column that has no fault yet. Marks the columns that fail, and gives their numbers. */
export async function writeToAll(
  columns: readonly Column[],
  name: string,
  bytesFor: (column: number) => Uint8Array,
  signal?: AbortSignal,
): Promise<number[]> {
  const targets = sound(columns)
  const results = await Promise.allSettled(
    targets.map(({ store, column }) => store.write(name, bytesFor(column), { signal })),
  )
  return targets.flatMap((target, index) => {
    const result = results[index]
    if (result?.status !== 'rejected') return []
    target.fault = faultFrom(target, result.reason)
    return [target.column]
  })
}

/** Copies a committed revision's manifest to the stores, and says whether enough took it. May end a lease as well. */
export async function publish(
  context: Connected,
  columns: readonly Column[],
  record: RevisionRecord,
  object: Uint8Array,
  lease?: string,
): Promise<boolean> {
  await writeToAll(columns, manifestName(context.keys, record), () => object)
  const published = sound(columns).length >= manifestQuorum(context.geometry)
  // Until there is a quorum the manifest is sent to every store again, so none is marked as lacking it.
  const lacking = published ? faultsOf(columns).map(({ column }) => column) : []
  await context.catalog.history.settle(record, { published, lacking, lease }).catch((error) => {
    // The change is made and safe. All that a catalog out of reach costs is that the manifest is sent again.
    if (codeOf(error) !== 'CATALOG_UNAVAILABLE') throw error
  })
  return published
}

/**
 * Finishes the manifests of commits that were interrupted, as far as the stores allow. If some are still on too few
 * stores, it gives the faults that explain why.
 */
export async function publishPending(context: Connected, signal?: AbortSignal): Promise<StoreReport[]> {
  let columns: readonly Column[] | undefined
  for (let after = ''; ; ) {
    const records = await context.catalog.history.unpublished(after, 64)
    const last = records.at(-1)
    if (!last) return []
    const targets = columns ?? (await survey(context, 'patient', signal)).columns
    const tooFew = (): boolean => sound(targets).length < manifestQuorum(context.geometry)
    if (tooFew()) return faultsOf(targets)
    await forEachAhead(records, 8, async (record) => {
      const object = await manifestObject(context, record)
      if (object) await publish(context, targets, record, object)
    })
    if (tooFew()) return faultsOf(targets)
    columns = targets
    after = last.file
  }
}
