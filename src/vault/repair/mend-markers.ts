import { fault, faultFrom } from '../../stores/faults.js'
import { MARKER } from '../../stores/store.js'
import { MANIFESTS } from '../../stores/vault-objects.js'
import type { Inspection } from '../audit/inspection.js'
import { heldColumn } from '../columns/seating.js'
import type { Column } from '../columns/survey.js'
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
  const { keys, geometry, stores } = context
  if (!(await isOurs(inspection, column))) {
    column.fault = fault(
      column,
      'unreachable',
      "its marker is damaged, and nothing on it shows that it is this vault's",
    )
    return
  }
  const marker = encodeMarker(keys, { ...geometry, column: column.column, placement: stores.placement })
  await column.store.write(MARKER, marker, { signal })
  const written = await identify(keys, column.store, { signal })
  if (written.state !== 'online' || written.marker.column !== column.column) {
    column.fault = fault(column, 'corrupt', 'its marker is still wrong, although it acknowledged the repair')
    return
  }
  column.state = 'online'
  column.fault = undefined
}

/** Gives a new marker to each store whose own is damaged or wrong, and whose column is proved. */
export async function mendMarkers(inspection: Inspection): Promise<void> {
  const { columns } = inspection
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
