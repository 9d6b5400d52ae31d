import { fault, faultFrom } from '../../stores/faults.js'
import { MARKER } from '../../stores/store.js'
import { MANIFESTS } from '../../stores/vault-objects.js'
import type { Inspection } from '../audit/inspection.js'
import { heldColumn } from '../columns/seating.js'
import type { Column } from '../columns/survey.js'
import { onEach } from '../columns/survey.js'
import type { Secrets } from '../format/keys.js'
import type { Marker } from '../format/marker.js'
import { encodeMarker, identify } from '../format/marker.js'
import { parseManifestName } from '../format/object-names.js'

/** Objects to look through for proof that a store with a damaged marker is this vault's. */
const MAX_EVIDENCE = 1000

/** Whether a place holds one of this vault's segments or manifests, or nothing at all but its marker. */
async function isOurs({ context, signal }: Inspection, { store, claim }: Column): Promise<boolean> {
  if (heldColumn(claim) !== undefined) return true
  let seen = 0
  for await (const { name } of store.list(MANIFESTS, { signal })) {
    if (parseManifestName(context.keys, name)) return true
    if (++seen >= MAX_EVIDENCE) return false
  }
  for await (const { name } of store.list('', { signal })) if (name !== MARKER || ++seen >= MAX_EVIDENCE) return false
  return true
}

async function mendMarker(inspection: Inspection, column: Column): Promise<void> {
  const { context, signal } = inspection
  const { geometry, stores } = context
  if (!(await isOurs(inspection, column))) {
    column.fault = fault(
      column,
      'unreachable',
      "its marker is damaged, and nothing on it shows that it is this vault's",
    )
    return
  }
  const marker = { ...geometry, format: context.catalog.format, column: column.column, placement: stores.placement }
  if (!(await replaceMarker(context, column, marker, signal))) return
  column.state = 'online'
  column.fault = undefined
}

/** Writes a marker and reads it back. False, with the column's fault set, if the store did not keep it. */
async function replaceMarker(
  { keys }: Secrets,
  column: Column,
  marker: Marker,
  signal: AbortSignal | undefined,
): Promise<boolean> {
  await column.store.write(MARKER, encodeMarker(keys, marker), { signal })
  const written = await identify(keys, column.store, { signal })
  if (written.state === 'online' && written.marker.column === marker.column && written.marker.format === marker.format)
    return true
  column.fault = fault(column, 'corrupt', 'its marker is still wrong, although it acknowledged the repair')
  return false
}

/** Gives a sound store's marker format 2, if it has format 1. */
export async function renewMarker(vault: Secrets, column: Column, signal: AbortSignal | undefined): Promise<void> {
  const { identity } = column.claim
  if (identity.state !== 'online' || identity.marker.format === 2) return
  await replaceMarker(vault, column, { ...identity.marker, format: 2 }, signal)
}

/** Gives a new marker to each store whose own is damaged or wrong, and whose column is proved. */
export async function mendMarkers(inspection: Inspection): Promise<void> {
  const { context, columns, signal } = inspection
  // A store that was restored from a copy may have its marker from before the upgrade.
  if ((await context.catalog.driver.refresh()) === 2)
    await onEach(columns, (column) => renewMarker(context, column, signal))
  const noneIsAway = columns.every(({ saved, proved }) => saved === null || proved)
  for (const column of columns) {
    if (column.state !== 'damaged' || !column.proved) continue
    // A store that merely holds copies of an absent store's objects must not take its place, so an authentic marker
    // stays until every store has been heard.
    if (column.claim.identity.state === 'online' && !noneIsAway) continue
    await mendMarker(inspection, column).catch((error) => {
      column.fault = faultFrom(column, error)
    })
  }
}
