import { TallystickError } from '../../common/errors.js'
import { plural } from '../../common/text.js'
import { MANIFESTS, objectName } from '../../stores/vault-objects.js'
import { requireColumns, sound } from '../columns/survey.js'
import { manifestQuorum } from '../format/geometry.js'
import { referencedObjects } from '../records/references.js'
import { load, type Sighting } from './load.js'
import { listManifests, type Scan } from './store-listing.js'

/** One audit or repair lists every manifest at most once. */
const wholeChecks = new WeakMap<Scan, Promise<unknown>>()

/** Throws if `recover` could make something of a manifest that the catalog never issued. Gives the other such names. */
async function refuseUnknown(scan: Scan, sightings: Map<string, Sighting>, hint = ''): Promise<Set<string>> {
  const { context, columns, signal } = scan
  const recovery = { context, sources: sound(columns), signal }
  const files = new Set<string>()
  const hopeless = new Set<string>()
  const unread: string[] = []
  for (const [name, sighting] of sightings) {
    if (files.has(sighting.file) || (await context.catalog.history.knows(sighting))) continue
    const found = await load(recovery, sighting)
    if ('forGood' in found && found.forGood) hopeless.add(name)
    else files.add(sighting.file)
    if ('forGood' in found && !found.forGood && found.name === undefined) unread.push(name)
  }
  if (files.size === 0) return hopeless
  // `recover` cannot read it either, so its advice alone would lead in a circle.
  const rotten =
    unread.length > 0 && hint === '' ? ` If that does not help, see why no store can read ${unread[0]}.` : ''
  throw new TallystickError(
    'CATALOG_STALE',
    `The stores hold versions of ${plural(files.size, 'file')} that the catalog does not know, so it may be an old copy. ` +
      `Nothing was removed. Bring it up to date with "tallystick recover --key KEY STORE...".${hint}${rotten}`,
  )
}

/**
 * Throws if the stores hold a version that the catalog never issued, as they do when the catalog is an old copy.
 * Every acknowledged manifest is on a quorum of stores, so enough are listed to meet any quorum. Gives the names of the
 * unknown manifests that nothing can be restored from.
 */
export async function checkCatalogIsCurrent(scan: Scan): Promise<Set<string>> {
  const { context, columns, signal } = scan
  const sightings = await listManifests(scan, MANIFESTS, await referencedObjects(context, signal))
  const needed = columns.length - manifestQuorum(context.geometry) + 1
  requireColumns(columns, needed, 'To be sure that the catalog is current, gc')
  const silent = columns.length - sound(columns).length
  const hint =
    ` But ${plural(silent, 'store')} could not be listed, and without all of them the leftovers of an interrupted gc ` +
    'can look the same. So first try again with every store.'
  return refuseUnknown(scan, sightings, silent > 0 ? hint : '')
}

/**
 * Checks that the catalog is not out of date for one file, before that file's data is called lost. An old copy of the
 * catalog still refers to segments that gc has since deleted, and their absence is no store's fault.
 */
export async function checkFileIsCurrent(scan: Scan, file: string): Promise<void> {
  // Copies, since a store that fails to list may still be of use to the caller.
  const own = { context: scan.context, signal: scan.signal, columns: scan.columns.map((column) => ({ ...column })) }
  const { catalog, geometry } = scan.context
  // The markers count too, since an old copy of the catalog may be from before the upgrade.
  const mayHavePacks =
    catalog.format === 2 ||
    scan.columns.some(({ claim: { identity } }) => identity.state === 'online' && identity.marker.format === 2)
  // In format 2 the bytes may have moved to any pack, or been replaced by any file. That is looked into only when enough
  // stores are in question for the data to seem lost, since it takes a listing of every manifest.
  if (scan.columns.length <= geometry.parityColumns || !mayHavePacks) {
    await refuseUnknown(own, await listManifests(own, objectName(MANIFESTS, file), new Set()))
    return
  }
  const check = wholeChecks.get(scan) ?? listManifests(own, MANIFESTS, new Set()).then((all) => refuseUnknown(own, all))
  wholeChecks.set(scan, check)
  await check
}
