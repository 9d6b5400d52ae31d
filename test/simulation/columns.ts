// Which column each store really holds, kept apart from anything that the vault believes.
import { basename } from 'node:path'
import { Reader } from '../../src/common/codec.js'

const MARKER_FORMAT = { magic: 'TSmk', label: 'store marker' }
const VAULT_ID_BYTES = 16

/** The column of each marker and segment that the vault wrote. A fault makes new bytes, which belong to none. */
const columnOf = new WeakMap<Uint8Array, number>()

/** Markers that were given to a store whose intact segments were all of another column. */
export const wrongMarkers: string[] = []

/** The name of every manifest that was ever given to a store, without its folder. */
export const manifestsWritten = new Set<string>()

/** To be called when the vault is about to give `data` its name on a disk. */
export function noteObject(disk, path, data) {
  if (path.includes('manifests')) manifestsWritten.add(basename(path))
  if (path.includes('segments')) {
    columnOf.set(data, columnOf.get(disk.root.entries.get('store')?.entries.get('marker')?.data))
  } else if (path.endsWith('marker')) {
    const reader = new Reader(data, { ...MARKER_FORMAT, version: data[4] })
    reader.fixed(VAULT_ID_BYTES)
    const column = reader.uint()
    columnOf.set(data, column)
    const held = disk.files('segments/').flatMap(({ node }) => columnOf.get(node.data) ?? [])
    if (held.length > 0 && !held.includes(column)) wrongMarkers.push(`${path} says ${column}, not ${held[0]}`)
  }
}
