import type { Unaccounted } from '../../catalog/unexplained.js'
import { forEachAhead } from '../../common/async.js'
import { removeHalfWritten } from '../../stores/objects.js'
import type { StoredObject } from '../../stores/store.js'
import { MANIFESTS } from '../../stores/vault-objects.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, onEach } from '../columns/survey.js'
import { pageName, parseManifestName, WRITE_FOLDERS, writeOf } from '../format/object-names.js'
import { publishPending } from '../manifests/publish.js'
import { listUnused, type Scan } from '../manifests/store-listing.js'
import { referencedObjects } from '../records/references.js'

const PRUNE_TRIES = 8

export interface Swept {
  objectsRemoved: number
  bytesFreed: number
}

/**
 * Deletes what nothing refers to. The order makes this safe beside writers: an object that is listed was begun under a
 * lease; if the lease is gone when the leases are read, its write has committed or never will; and the references are
 * read last. Gives each store's copies of the objects that were `spared`.
 */
export async function sweepStores(
  { context, columns, signal }: Scan & { readonly context: Connected },
  swept: Swept,
  spared: Unaccounted,
  hopeless: ReadonlySet<string> = new Set(),
): Promise<StoredObject[]> {
  const { catalog, keys } = context
  // Retired packs wait for other writers' manifests, which are usually on their way.
  for (let tries = 1; (await catalog.history.prune()) && tries < PRUNE_TRIES; tries++) {
    if ((await publishPending(context, signal)).length > 0) break
  }
  const usedBefore = await referencedObjects(context, signal)
  const pages = await catalog.pageIds()
  const unused = new Map<Column, StoredObject[]>()
  await onEach(columns, async (column) => {
    if (spared.unlisted.includes(column.column)) return
    unused.set(column, (await listUnused(column, [MANIFESTS, ...WRITE_FOLDERS], usedBefore, signal)).objects)
  })
  const running = await catalog.leases.runningWrites()
  const used = await referencedObjects(context, signal)

  const isGarbage = async (name: string): Promise<boolean> => {
    if (used.has(name) || spared.names.has(name)) return false
    const write = writeOf(name)
    if (write !== undefined) return !running.has(write)
    const manifest = parseManifestName(keys, name)
    return manifest !== undefined && (hopeless.has(name) || catalog.history.knows(manifest))
  }
  const deleteGarbage = (manifests: boolean): Promise<void> =>
    onEach(columns, async (column) => {
      const objects = (unused.get(column) ?? []).filter(({ name }) => name.startsWith(MANIFESTS) === manifests)
      await forEachAhead(objects, 8, async ({ name, bytes }) => {
        if (!(await isGarbage(name))) return
        await column.store.delete(name, { signal })
        swept.objectsRemoved++
        swept.bytesFreed += Number(bytes) || 0
      })
    })
  // Manifests go first, on every store, so that none is left pointing at data that is gone. On full stores that also
  // makes room for the record of a removal.
  await deleteGarbage(true)
  await publishPending(context, signal)
  await deleteGarbage(false)
  await onEach(columns, ({ store }) => removeHalfWritten(store, { signal }))
  await catalog.deletePages(pages.filter((id) => !used.has(pageName(id))))
  return [...unused.values()].flat().filter(({ name }) => spared.names.has(name))
}
