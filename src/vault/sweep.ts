import type { Unaccounted } from '../catalog/unexplained.js'
import { forEachAhead } from '../common/async.js'
import { TallystickError } from '../common/errors.js'
import { plural } from '../common/text.js'
import { removeHalfWritten } from '../stores/objects.js'
import type { StoredObject } from '../stores/store.js'
import type { Context } from './context.js'
import { manifestQuorum } from './format/geometry.js'
import { MANIFESTS, objectName, pageName, parseManifestName, WRITE_FOLDERS, writeOf } from './format/objects.js'
import { type Column, onEach, requireColumns, sound } from './io/columns.js'
import { publishPending } from './publish.js'
import { load, type Sighting } from './recover-load.js'
import { referencedObjects } from './references.js'

/** Objects that one store may list beyond those in use. More than this is an endless listing, or needs another gc. */
const MAX_GARBAGE = 1_000_000

export interface Swept {
  objectsRemoved: number
  bytesFreed: number
}

export interface Sweep {
  readonly context: Context
  readonly columns: readonly Column[]
  readonly signal: AbortSignal | undefined
}

/** The objects in some folders of a store that are not among `used`. `complete` is false if there were too many. */
export async function listUnused(
  { store }: Column,
  folders: readonly string[],
  used: ReadonlySet<string>,
  signal: AbortSignal | undefined,
): Promise<{ objects: StoredObject[]; complete: boolean }> {
  const objects: StoredObject[] = []
  let listed = 0
  for (const folder of folders) {
    for await (const { name, bytes } of store.list(folder, { signal })) {
      if (objects.length >= MAX_GARBAGE || ++listed > used.size + MAX_GARBAGE) return { objects, complete: false }
      if (name.startsWith(folder) && !used.has(name)) objects.push({ name, bytes })
    }
  }
  return { objects, complete: true }
}

/** The manifests under `prefix` that are not among `used`, by name. */
export async function listManifests(
  sweep: Sweep,
  prefix: string,
  used: ReadonlySet<string>,
): Promise<Map<string, Sighting>> {
  const sightings = new Map<string, Sighting>()
  await onEach(sweep.columns, async (column) => {
    const { objects, complete } = await listUnused(column, [prefix], used, sweep.signal)
    if (!complete) throw new TallystickError('STORE_FAULT', `It lists over ${MAX_GARBAGE} unknown manifests.`)
    for (const { name } of objects) {
      const id = sightings.get(name) ?? parseManifestName(sweep.context.keys, name)
      const sighting = id && (sightings.get(name) ?? { ...id, holders: [] })
      if (sighting && !sighting.holders.includes(column)) sightings.set(name, sighting).get(name)?.holders.push(column)
    }
  })
  return sightings
}

/** Throws if `recover` could make something of a manifest that the catalog never issued. Gives the other such names. */
async function refuseUnknown(sweep: Sweep, sightings: Map<string, Sighting>): Promise<Set<string>> {
  const { context, columns, signal } = sweep
  const recovery = { context, sources: sound(columns), signal }
  const files = new Set<string>()
  const hopeless = new Set<string>()
  for (const [name, sighting] of sightings) {
    if (files.has(sighting.file) || (await context.catalog.history.knows(sighting))) continue
    const found = await load(recovery, sighting)
    if ('forGood' in found && found.forGood) hopeless.add(name)
    else files.add(sighting.file)
  }
  if (files.size === 0) return hopeless
  throw new TallystickError(
    'CATALOG_STALE',
    `The stores hold versions of ${plural(files.size, 'file')} that the catalog does not know, so it may be an old copy. ` +
      'Nothing was removed. Bring it up to date with "tallystick recover --key KEY STORE...".',
  )
}

/**
 * Throws if the stores hold a version that the catalog never issued, as they do when the catalog is an old copy.
 * Every acknowledged manifest is on a quorum of stores, so enough are listed to meet any quorum. Gives the names of the
 * unknown manifests that nothing can be restored from.
 */
export async function checkCatalogIsCurrent(sweep: Sweep): Promise<Set<string>> {
  const { context, columns, signal } = sweep
  const sightings = await listManifests(sweep, MANIFESTS, await referencedObjects(context, signal))
  const needed = columns.length - manifestQuorum(context.geometry) + 1
  requireColumns(columns, needed, 'To be sure that the catalog is current, gc')
  return refuseUnknown(sweep, sightings)
}

/** The same for one file, before its data is called lost: an old catalog looks for segments that gc has rightly taken. */
export async function checkFileIsCurrent(sweep: Sweep, file: string): Promise<void> {
  // Copies, since a store that fails to list may still be of use to the caller.
  const own = { ...sweep, columns: sweep.columns.map((column) => ({ ...column })) }
  await refuseUnknown(own, await listManifests(own, objectName(MANIFESTS, file), new Set()))
}

/**
 * Deletes what nothing refers to. The order makes this safe beside writers: an object that is listed was begun under a
 * lease; if the lease is gone when the leases are read, its write has committed or never will; and the references are
 * read last. Gives each store's copies of the objects that were `spared`.
 */
export async function sweepStores(
  { context, columns, signal }: Sweep,
  swept: Swept,
  spared: Unaccounted,
  hopeless: ReadonlySet<string> = new Set(),
): Promise<StoredObject[]> {
  const { catalog, keys } = context
  await catalog.history.prune()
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
