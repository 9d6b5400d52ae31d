import type { Restoration } from '../../catalog/history.js'
import type { FileState, RevisionRecord } from '../../catalog/records.js'
import type { ManifestId } from '../../stores/vault-objects.js'
import { manifestQuorum } from '../format/geometry.js'
import { MAX_NAME_BYTES, sealManifest } from '../format/manifest.js'
import { type Loaded, load, type Recovery, type Sighting, type Unusable } from '../manifests/load.js'
import { type Records, sizeOf } from '../records/revisions.js'

export interface RecoveredFile {
  readonly restorations: readonly Restoration[]
  /** The names under which other lines of its history were kept. */
  readonly conflicts: readonly string[]
  /** The newest version that could not be restored, if any. `name` is absent if no version could be read. */
  readonly unreadable?: { readonly name: string | undefined; readonly version: number }
}

/**
 * Splits sightings, newest first, into lines of history. Within one line later stamps have higher versions, so an
 * earlier manifest with as high a version was written through another copy of the catalog.
 */
function linesOf(sightings: readonly Sighting[]): Sighting[][] {
  const lines: Sighting[][] = []
  for (const sighting of sightings.toSorted((a, b) => b.stamp - a.stamp || b.generation - a.generation)) {
    const line = lines.find(
      (each) => each.at(-1)?.stamp === sighting.stamp || sighting.version < (each.at(-1)?.version ?? 0),
    )
    if (line) line.push(sighting)
    else lines.push([sighting])
  }
  return lines
}

/** The lines of a file's history, without what its catalog has already left behind. */
async function openLines(context: Records, found: readonly Sighting[], state?: FileState): Promise<Sighting[][]> {
  if (!state) return linesOf(found)
  const isSame = (a: ManifestId, b: ManifestId): boolean => a.stamp === b.stamp && a.generation === b.generation
  const sightings: Sighting[] = state.revisions.map((record) => ({
    ...record,
    record,
    holders: found.find((sighting) => isSame(sighting, record))?.holders ?? [],
  }))
  // Expired versions are sorted into lines too, and only then dropped, because a fork shows as two manifests with one
  // version number. Say this catalog wrote versions 2 and 3 and retains only 3, and an old copy of it had written its
  // own version 2 before them. Without our expired 2, that one would pass for an ancestor of 3, and not be kept as a
  // conflict.
  const expired = new Set<Sighting>()
  for (const sighting of found) {
    if (state.revisions.some((record) => isSame(sighting, record))) continue
    if (await context.catalog.history.knows(sighting)) expired.add(sighting)
    if (!expired.has(sighting) || sighting.stamp <= state.stamp) sightings.push(sighting)
  }
  return linesOf(sightings)
    .map((line) => line.filter((sighting) => !expired.has(sighting)))
    .filter((line) => line.length > 0)
}

/**
 * The newest usable version of a line, and as many before it as that one retains, if `all` is set. Those that it had to
 * pass over are added to `unusable`.
 */
async function loadLine(
  recovery: Recovery,
  line: readonly Sighting[],
  all: boolean,
  unusable: Unusable[],
): Promise<Loaded[]> {
  const loaded: Loaded[] = []
  for (const sighting of line) {
    const [newest] = loaded
    if (newest && (!all || sighting.version < newest.revision.oldest)) break
    if (loaded.at(-1)?.sighting.stamp === sighting.stamp) continue
    const next = await load(recovery, sighting)
    if ('revision' in next) loaded.push(next)
    else unusable.push(next)
  }
  return loaded
}

function recordOf({ context, sources }: Recovery, { sighting, revision, lacking }: Loaded): RevisionRecord {
  const incomplete = [...(sighting.record?.incomplete ?? []), ...lacking]
  // A store that lacks only the manifest did no wrong, since its writer was interrupted. It is simply sent again.
  const waiting = sources.some((source) => !sighting.holders.includes(source) && !incomplete.includes(source.column))
  const published = !waiting && sighting.holders.length >= manifestQuorum(context.geometry)
  return { ...revision, published, incomplete, manifest: sealManifest(context.keys, revision) }
}

/** `past` is what gc may take from now on, along with every version that these no longer retain. */
function restorationOf(
  recovery: Recovery,
  loaded: readonly Loaded[],
  past: readonly ManifestId[],
  state?: FileState,
): Restoration[] {
  const serial = state?.serial ?? 0
  const [newest, oldest] = [loaded[0]?.revision, loaded.at(-1)?.revision]
  if (!newest || !oldest) {
    const nothing = { serial, revisions: [], pages: [], prunedVersion: 0, prunedStamp: 0 }
    return state ? [{ ...nothing, head: { ...state, name: undefined, size: 0 } }] : []
  }
  const { file: id, name, version, stamp } = newest
  return [
    {
      serial,
      head: { id, name, version, stamp, size: sizeOf(newest) },
      revisions: loaded.map((each) => recordOf(recovery, each)),
      pages: loaded.flatMap(({ pages }) => pages),
      prunedVersion: past.reduce((most, each) => Math.max(most, each.version), newest.oldest - 1),
      prunedStamp: past.reduce((most, each) => Math.max(most, each.stamp), oldest.stamp - 1),
    },
  ]
}

/**
 * Where a history has forked, the newest line keeps the file's name. This turns the last version of another line into a
 * file of its own, named as a conflict, which refers to the same segments.
 */
function asConflict(
  { keys }: Records,
  { revision, pages, lacking }: Loaded,
  original: string,
): Loaded & { name: string } {
  const suffix = ` (conflict ${new Date(revision.stamp).toISOString().replaceAll(':', '')})`
  let stem = original
  while (Buffer.byteLength(stem + suffix) > MAX_NAME_BYTES || !stem.isWellFormed()) stem = stem.slice(0, -1)
  const name = stem + suffix
  const id = { file: keys.fileId(name), version: 1, stamp: revision.stamp, generation: 0 }
  return { name, sighting: { ...id, holders: [] }, revision: { ...revision, ...id, name, oldest: 1 }, pages, lacking }
}

/** Decides one file's history. The newest authentic manifest wins wherever it is, so no store can roll it back. */
export async function recoverFile(
  recovery: Recovery,
  found: readonly Sighting[],
  state: FileState | undefined,
  exists: (file: string) => boolean,
): Promise<RecoveredFile> {
  const { context } = recovery
  const lines = await openLines(context, found, state)
  const unusable: Unusable[] = []
  const whole = await loadLine(recovery, lines[0] ?? [], true, unusable)
  // Part of a file is better than none.
  const loaded = whole.length > 0 ? whole : unusable.flatMap(({ remains }) => remains ?? []).slice(0, 1)
  const copies: (Loaded & { name: string })[] = []
  for (const line of lines.slice(1)) {
    const [end] = await loadLine(recovery, line, false, unusable)
    if (end?.revision.name !== undefined) copies.push(asConflict(context, end, end.revision.name))
  }
  const fresh = copies.filter(({ revision }) => !exists(revision.file))

  // What other stores may yet make readable stays unknown to the catalog, so that gc spares its data.
  const tried = new Set([...loaded, ...unusable].map(({ sighting }) => sighting.stamp))
  const past = unusable.every(({ forGood }) => forGood) ? lines.flat().filter(({ stamp }) => !tried.has(stamp)) : []
  const version = unusable.reduce((most, { sighting }) => Math.max(most, sighting.version), 0)
  return {
    restorations: [
      ...fresh.flatMap((copy) => restorationOf(recovery, [copy], [])),
      ...restorationOf(recovery, loaded, past, state),
    ],
    conflicts: fresh.map(({ name }) => name),
    unreadable: version > 0 ? { name: loaded[0]?.revision.name ?? state?.name, version } : undefined,
  }
}
