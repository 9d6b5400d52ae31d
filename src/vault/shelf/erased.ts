// An old copy of the catalog still lists the packs that gc has erased through a newer one.
import type { RevisionRecord } from '../../catalog/records.js'
import { forEachAhead } from '../../common/async.js'
import { throwIfAborted } from '../../common/errors.js'
import { MANIFESTS } from '../../stores/vault-objects.js'
import { type Column, onEach } from '../columns/survey.js'
import { manifestQuorum } from '../format/geometry.js'
import { manifestName } from '../format/object-names.js'
import { listUnused, type Scan } from '../manifests/store-listing.js'

/** Up to this many manifests are asked for by name. For more, a listing takes fewer requests. */
const MAX_PROBES = 64

async function missingFrom(column: Column, names: readonly string[], signal?: AbortSignal): Promise<string[]> {
  if (names.length > MAX_PROBES) {
    const { objects, complete } = await listUnused(column, [MANIFESTS], new Set(), signal)
    const listed = new Set(objects.map(({ name }) => name))
    return complete ? names.filter((name) => !listed.has(name)) : []
  }
  const missing: string[] = []
  await forEachAhead(names, 8, async (name) => {
    if ((await column.store.read(name, 0, new Uint8Array(), { signal })) === undefined) missing.push(name)
  })
  return missing
}

/**
 * The files among these whose manifests too many stores lack. gc deletes a manifest before its segments, so this finds
 * every pack that it has begun to erase, and reads no data.
 */
export async function findErased(
  { context, columns, signal }: Scan,
  records: readonly RevisionRecord[],
): Promise<Set<string>> {
  const { keys, geometry } = context
  const byName = new Map(records.map((record) => [manifestName(keys, record), { file: record.file, lacking: 0 }]))
  // Copies, since a store that fails here may still be of use to the caller.
  await onEach(
    columns.map((column) => ({ ...column })),
    async (column) => {
      for (const name of await missingFrom(column, [...byName.keys()], signal)) {
        const manifest = byName.get(name)
        if (manifest) manifest.lacking++
      }
    },
  )
  throwIfAborted(signal)
  const tolerated = Math.min(geometry.parityColumns, geometry.columns - manifestQuorum(geometry))
  return new Set([...byName.values()].filter(({ lacking }) => lacking > tolerated).map(({ file }) => file))
}
