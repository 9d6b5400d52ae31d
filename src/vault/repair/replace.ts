import { type CallOptions, forEachAhead } from '../../common/async.js'
import { at } from '../../common/check.js'
import { codeOf, TallystickError, throwIfAborted } from '../../common/errors.js'
import { throwIfLocal } from '../../common/local-trouble.js'
import { printable } from '../../common/text.js'
import { readObject } from '../../stores/objects.js'
import type { Store } from '../../stores/store.js'
import { MANIFESTS, MAX_SEGMENT_ROWS, objectBytes } from '../../stores/vault-objects.js'
import type { Inspection } from '../audit/inspection.js'
import { compareObject } from '../audit/scrub-objects.js'
import { cannotClaim, writeMarker } from '../columns/claim.js'
import type { Place } from '../columns/places.js'
import { type Claim, claimsOf, heldColumn, markedColumn } from '../columns/seating.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, type Survey, survey } from '../columns/survey.js'
import { encodeMarker } from '../format/marker.js'
import { filesWhere } from '../records/listing.js'
import { referencedObjects } from '../records/references.js'
import type { Selected } from '../records/selection.js'
import { type RepairReport, repairFiles } from './repair.js'

/** A column by its number, its store's location as reports show it, or that location as it was given. */
async function findColumn(
  context: Connected,
  columns: readonly Column[],
  which: string | number,
): Promise<Column | undefined> {
  if (typeof which === 'number') return columns[which]
  const shown = columns.find(({ location }) => location === which)
  if (shown) return shown
  const { places } = context.stores
  const { location } = (await places.open(places.save(which))).store
  return (
    columns.find((column) => column.location === location) ?? (/^\d+$/.test(which) ? columns[Number(which)] : undefined)
  )
}

/** Whether a store has held its column since the vault was made, so that no replacement can have brought it in. */
async function isOriginal(place: Place): Promise<boolean> {
  const identity = await place.probe()
  return identity.state === 'online' && identity.marker.placement === 0
}

/**
 * Copies what the old store still has, without judging it, so that rows which need it are not lost in the move. False if
 * the new store did not keep some copy as it was given.
 */
async function copyObjects(
  context: Connected,
  from: Store,
  to: Column,
  signal: AbortSignal | undefined,
): Promise<boolean> {
  let reachable = true
  let faithful = true
  const copy = async (name: string): Promise<void> => {
    if (!reachable || (await to.store.read(name, 0, new Uint8Array(), { signal })) !== undefined) return
    const bytes = await readObject(from, name, objectBytes(MAX_SEGMENT_ROWS), { signal }).catch((error) => {
      throwIfAborted(signal)
      throwIfLocal(error)
      reachable &&= codeOf(error) === 'STORE_FAULT'
    })
    if (!bytes) return
    await to.store.write(name, bytes, { signal })
    if (await compareObject(to, name, bytes, signal)) faithful = false
  }
  const { names: unexplained } = await context.catalog.unexplained.read()
  const names = [...(await referencedObjects(context, signal)), ...unexplained]
  // Manifests go last: `recover` takes a store that has one to have its segments too.
  for (const manifests of [false, true]) {
    await forEachAhead(
      names.filter((name) => name.startsWith(MANIFESTS) === manifests),
      4,
      copy,
    )
  }
  return faithful
}

/**
 * Throws unless a place may be given this column. It may if it is empty or already holds the column. It also may if it
 * holds a copy of another column that a later store has taken over, since repair overwrites no only copy.
 */
function checkFree({ columns }: Survey, old: Column, { store }: Place, claim: Claim): void {
  const { identity } = claim
  const other = heldColumn(claim) ?? markedColumn(claim)
  if (other === old.column || (other === undefined && identity.state === 'unmarked')) return
  const samePlace = store.location === old.location
  // Its marker is right and its objects are another column's, or its marker is damaged and it holds nothing of use.
  if (samePlace && (markedColumn(claim) === old.column || (other === undefined && identity.state === 'damaged'))) return
  if (other === undefined) throw cannotClaim(store.location, identity)
  const holder = columns[other]?.claim.identity
  const placement = identity.state === 'online' ? identity.marker.placement : -1
  if (holder?.state === 'online' && holder.marker.column === other && holder.marker.placement > placement) return
  throw cannotClaim(store.location, { state: 'foreign', detail: `it is already column ${other}` })
}

/** Marks the new place, fills it from the old, and makes it the column's. Says whether it holds unchecked copies. */
async function moveColumn(
  context: Connected,
  stores: Survey,
  old: Column,
  next: Place,
  signal?: AbortSignal,
): Promise<boolean> {
  const { column } = old
  const placement = stores.placement + 1
  const samePlace = next.store.location === old.location
  const claim = await at(claimsOf(context, [next.store], [await next.probe()], true, signal), 0)
  checkFree(stores, old, next, claim)
  // A store that comes back gets a new marker too, so that `recover` prefers it to the one that stood in for it.
  if (markedColumn(claim) !== column || !samePlace) {
    const format = await context.catalog.driver.refresh()
    await writeMarker(next.store, encodeMarker(context.keys, { ...context.geometry, format, column, placement }))
  }
  const successor = { ...old, store: next.store, location: next.store.location }
  const copied =
    !samePlace &&
    old.state !== 'unreachable' &&
    old.state !== 'foreign' &&
    (await copyObjects(context, old.store, successor, signal))
  const saved = stores.columns.map((each) => (each === old ? next.saved : each.saved))
  await context.stores.change(placement, saved, column)
  // Damage in copied objects is not the new store's fault, but a store that already held segments is blamed as usual.
  return copied && claim.holding === 'nothing'
}

/**
 * Moves a column to another store, or rebuilds it on the same one after that was wiped. Nothing on the old store is
 * changed. Running it again after an interruption goes on from where it stopped.
 */
export async function replace(
  context: Connected,
  old: string | number,
  store: string | Store,
  options: CallOptions = {},
): Promise<RepairReport> {
  const { signal } = options
  const { places } = context.stores
  const next = await places.open(places.save(store))
  const stores = await survey(context, 'proving', signal)
  const current = stores.columns.find(({ location }) => location === next.store.location)
  // After an interruption the old store may be off the list, and the new one on it.
  const listed = await findColumn(context, stores.columns, old)
  const column = listed ?? (current && !(await isOriginal(next)) ? current : undefined)
  if (!column) {
    const message = 'The store to replace is not one of this vault\'s. "tallystick status" lists them, by column.'
    throw new TallystickError('NOT_FOUND', message)
  }
  if (current && current !== column) {
    const message = `The store ${printable(current.location)} already stands for column ${current.column}.`
    throw new TallystickError('ALREADY_EXISTS', message)
  }
  const lacking = (): Promise<Selected[]> =>
    filesWhere(context, ({ revisions }) => revisions.some(({ incomplete }) => incomplete.includes(column.column)))

  const resuming = column.saved === next.saved && !column.fault && (await lacking()).length > 0
  const copied = !resuming && (await moveColumn(context, stores, column, next, signal))
  await context.stores.save()
  const handover: Inspection['handover'] = copied || (resuming && !listed) ? { column: column.column } : undefined
  const report = await repairFiles(context, { files: await lacking() }, options, handover)
  if (!copied || !handover?.damage) return report
  const blamed = { ...handover.damage, location: column.location }
  const repaired = report.repaired.map((store) => (store.column === column.column ? blamed : store))
  // The same object, since the snapshots' lost ranges are kept by report.
  return Object.assign(report, { repaired })
}
