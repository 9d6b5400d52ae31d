import { forEachAhead } from '../../common/async.js'
import { TallystickError } from '../../common/errors.js'
import { sumOf } from '../../common/numbers.js'
import type { StoredObject } from '../../stores/store.js'
import { MANIFESTS, SEGMENTS, segmentName, tagsName } from '../../stores/vault-objects.js'
import { type Column, onEach, sound } from '../columns/survey.js'
import { piecesOf } from '../format/extents.js'
import { pageName, WRITE_FOLDERS, writeOf } from '../format/object-names.js'
import { readRecords } from '../manifests/load.js'
import { listManifests, listUnused, type Scan } from '../manifests/store-listing.js'
import { referencedObjects } from '../records/references.js'

/** Segments on the stores that no manifest names. */
export interface UnexplainedData {
  /** Each counts once, however many stores hold a column of it. */
  readonly segments: number
  /** Over all stores. */
  readonly bytes: number
}

export function countUnexplained(objects: readonly StoredObject[]): UnexplainedData {
  const segments = objects.filter(({ name }) => name.startsWith(SEGMENTS))
  return { segments: new Set(segments.map(({ name }) => name)).size, bytes: sumOf(segments, 'bytes') }
}

/** The objects that replaced versions and removed files name, where the stores still have their manifests. */
async function namedByOldManifests(scan: Scan, used: ReadonlySet<string>): Promise<Set<string>> {
  const { context, columns, signal } = scan
  const sightings = await listManifests(scan, MANIFESTS, used)
  const recovery = { context, sources: sound(columns), signal }
  const names = new Set<string>()
  await forEachAhead(sightings.values(), 8, async (sighting) => {
    // A version that could not be restored explains nothing: what is left of it may be the only copy.
    const records = (await context.catalog.history.knows(sighting)) && (await readRecords(recovery, sighting))
    if (typeof records === 'boolean') return
    for (const { id } of records.pages) names.add(pageName(id))
    for (const { segment } of piecesOf(context.geometry, records.extents)) {
      names.add(segmentName(segment)).add(tagsName(segment))
    }
  })
  return names
}

/**
 * Lists the segments, tags and pages on some columns, and records those that no manifest names, so that gc keeps them.
 * A column that cannot be listed is recorded too: gc comes here for it before it first sweeps it. Gives each store's
 * copies of the unexplained objects.
 */
export async function accountForObjects(scan: Scan, wanted: readonly Column[]): Promise<StoredObject[]> {
  const { context, signal } = scan
  const { catalog } = context
  const usedBefore = await referencedObjects(context, signal)
  const unused = new Map<Column, StoredObject[]>()
  await onEach(wanted, async (column) => {
    const { objects, complete } = await listUnused(column, WRITE_FOLDERS, usedBefore, signal)
    if (!complete) throw new TallystickError('STORE_FAULT', 'It lists too many objects that no manifest names.')
    unused.set(column, objects)
  })
  // In this order for the reason that `sweepStores` gives.
  const running = await catalog.leases.runningWrites()
  const used = await referencedObjects(context, signal)
  const suspects = [...unused.values()].flat().filter(({ name }) => {
    const write = writeOf(name)
    return write !== undefined && !running.has(write) && !used.has(name)
  })
  const old = suspects.length > 0 ? await namedByOldManifests(scan, used) : new Set<string>()
  const unexplained = suspects.filter(({ name }) => !old.has(name))

  const before = await catalog.unexplained.read()
  const listed = wanted.filter((column) => unused.has(column) && column.proved).map(({ column }) => column)
  await catalog.unexplained.change({
    add: [...new Set(unexplained.map(({ name }) => name))],
    remove: [...before.names].filter((name) => used.has(name) || old.has(name)),
    unlisted: wanted.map(({ column }) => column).filter((column) => !listed.includes(column)),
    listed: listed.filter((column) => before.unlisted.includes(column)),
  })
  return unexplained.map(({ name, bytes }) => ({ name, bytes: Number(bytes) || 0 }))
}
