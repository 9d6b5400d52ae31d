import { forEachAhead } from '../common/async.js'
import { codeOf, TallystickError } from '../common/errors.js'
import { plural } from '../common/text.js'
import { readObject } from '../stores/objects.js'
import type { StoredObject } from '../stores/store.js'
import type { Context } from './context.js'
import { manifestQuorum } from './format/geometry.js'
import { MAX_RECORD_BYTES } from './format/layout.js'
import { openManifest } from './format/manifest.js'
import { MANIFESTS, type ManifestId, pageName, parseManifestName, WRITE_FOLDERS, writeOf } from './format/objects.js'
import { type Column, onEach, requireColumns } from './io/columns.js'
import { referencedObjects } from './references.js'

/** Objects that one store may list beyond those in use. More than this is an endless listing, or needs another gc. */
const MAX_GARBAGE = 1_000_000

export interface Swept {
  objectsRemoved: number
  bytesFreed: number
}

interface Sweep {
  readonly context: Context
  readonly columns: readonly Column[]
  readonly signal: AbortSignal | undefined
}

/** The objects in some folders of a store that are not among `used`. `complete` is false if there were too many. */
async function listUnused(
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

/** Whether some store has an authentic copy of a manifest, or one that this release cannot judge. */
async function isGenuine({ context, columns, signal }: Sweep, name: string, id: ManifestId): Promise<boolean> {
  for (const { store, fault } of columns) {
    if (fault) return true
    try {
      const sealed = await readObject(store, name, MAX_RECORD_BYTES, { signal })
      if (sealed && openManifest(context.keys, id, sealed)) return true
    } catch (error) {
      if (codeOf(error) !== 'MALFORMED') return true
    }
  }
  return false
}

/**
 * Throws if the stores hold a version that the catalog never issued, as they do when the catalog is an old copy.
 * Every acknowledged manifest is on a quorum of stores, so enough are listed to meet any quorum.
 */
export async function checkCatalogIsCurrent(sweep: Sweep): Promise<void> {
  const { context, columns, signal } = sweep
  const used = await referencedObjects(context, signal)
  const unused = new Map<string, ManifestId>()
  await onEach(columns, async (column) => {
    const { objects, complete } = await listUnused(column, [MANIFESTS], used, signal)
    if (!complete) throw new TallystickError('STORE_FAULT', `It lists over ${MAX_GARBAGE} unknown manifests.`)
    for (const { name } of objects) {
      const id = unused.get(name) ?? parseManifestName(context.keys, name)
      if (id) unused.set(name, id)
    }
  })
  requireColumns(
    columns,
    columns.length - manifestQuorum(context.geometry) + 1,
    'To be sure that the catalog is current, gc',
  )

  const files = new Set<string>()
  for (const [name, id] of unused) {
    if (files.has(id.file) || (await context.catalog.history.knows(id))) continue
    if (await isGenuine(sweep, name, id)) files.add(id.file)
  }
  if (files.size === 0) return
  throw new TallystickError(
    'CATALOG_STALE',
    `The stores hold versions of ${plural(files.size, 'file')} that the catalog does not know, so it may be an old copy. ` +
      'Nothing was removed. Bring it up to date with "tallystick recover --key KEY STORE...".',
  )
}

/**
 * Deletes what nothing refers to. The order makes this safe beside writers: an object that is listed was begun under a
 * lease; if the lease is gone when the leases are read, its write has committed or never will; and the references are
 * read last.
 */
export async function sweepStores({ context, columns, signal }: Sweep, swept: Swept): Promise<void> {
  const { catalog, keys } = context
  await catalog.history.prune()
  const usedBefore = await referencedObjects(context, signal)
  const pages = await catalog.pageIds()
  const unused = new Map<Column, StoredObject[]>()
  await onEach(columns, async (column) => {
    unused.set(column, (await listUnused(column, [MANIFESTS, ...WRITE_FOLDERS], usedBefore, signal)).objects)
  })
  const running = await catalog.leases.runningWrites()
  const used = await referencedObjects(context, signal)

  const isGarbage = async (name: string): Promise<boolean> => {
    if (used.has(name)) return false
    const write = writeOf(name)
    if (write !== undefined) return !running.has(write)
    const manifest = parseManifestName(keys, name)
    return manifest !== undefined && catalog.history.knows(manifest)
  }
  await onEach(columns, async (column) => {
    const objects = unused.get(column) ?? []
    // Manifests go first, so that none is left pointing at data that is gone.
    for (const manifests of [true, false]) {
      const batch = objects.filter(({ name }) => name.startsWith(MANIFESTS) === manifests)
      await forEachAhead(batch, 8, async ({ name, bytes }) => {
        if (!(await isGarbage(name))) return
        await column.store.delete(name, { signal })
        swept.objectsRemoved++
        swept.bytesFreed += Number(bytes) || 0
      })
    }
    await column.store.sweep?.({ signal })
  })
  await catalog.deletePages(pages.filter((id) => !used.has(pageName(id))))
}
