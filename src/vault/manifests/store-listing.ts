import { TallystickError } from '../../common/errors.js'
import type { StoredObject } from '../../stores/store.js'
import { type Column, onEach } from '../columns/survey.js'
import { parseManifestName } from '../format/object-names.js'
import type { Records } from '../records/revisions.js'
import type { Sighting } from './load.js'

/** Objects that one store may list beyond those in use. More than this is an endless listing, or needs another gc. */
const MAX_GARBAGE = 1_000_000

/** The stores that an operation looks through. */
export interface Scan {
  readonly context: Records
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
  scan: Scan,
  prefix: string,
  used: ReadonlySet<string>,
): Promise<Map<string, Sighting>> {
  const sightings = new Map<string, Sighting>()
  await onEach(scan.columns, async (column) => {
    const { objects, complete } = await listUnused(column, [prefix], used, scan.signal)
    if (!complete) throw new TallystickError('STORE_FAULT', `It lists over ${MAX_GARBAGE} unknown manifests.`)
    for (const { name } of objects) {
      const id = sightings.get(name) ?? parseManifestName(scan.context.keys, name)
      const sighting = id && (sightings.get(name) ?? { ...id, holders: [] })
      if (sighting && !sighting.holders.includes(column)) sightings.set(name, sighting).get(name)?.holders.push(column)
    }
  })
  return sightings
}
