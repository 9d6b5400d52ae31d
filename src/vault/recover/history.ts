import type { NameState, PackEntry, RemovalRecord } from '../../catalog/entries.js'
import type { Reindexing, Restoration } from '../../catalog/history.js'
import { isHidden } from '../../catalog/names.js'
import type { FileState, RevisionRecord } from '../../catalog/records.js'
import { CHUNK_PACK_VERSION, isChunkPack, isSetAside } from '../../catalog/shelved.js'
import type { ManifestId } from '../../stores/vault-objects.js'
import { manifestQuorum } from '../format/geometry.js'
import { MAX_NAME_BYTES, sealManifest } from '../format/manifest.js'
import { entryRecord, packId } from '../format/pack.js'
import {
  type Loaded,
  lacksQuorum,
  load,
  type Recovery,
  readRecords,
  type Sighting,
  type Unusable,
} from '../manifests/load.js'
import { packRecords } from '../packs/pack-writer.js'
import { packRevision } from '../packs/reads.js'
import { type Records, sizeOf } from '../records/revisions.js'
import type { StagedEntry } from './staging.js'

/** Why a pack's entries cannot be restored: its rows are gone, or the catalog has replaced it with other packs. */
export type Gone = 'for good' | 'for now' | 'retired'

/** A version in a pack, or a removal in one. */
export interface PackedSighting extends Sighting {
  readonly pack: string
  /** 0 if it is not known. */
  readonly packStamp: number
  readonly entry: PackEntry | undefined
  readonly gone: Gone | undefined
}

function isPacked(sighting: Sighting): sighting is PackedSighting {
  return 'pack' in sighting
}

export function packedSighting(
  file: string,
  row: StagedEntry | RemovalRecord,
  gone?: Gone,
  packStamp = 0,
): PackedSighting {
  const entry = 'name' in row ? row : undefined
  const { version, stamp, pack } = row
  return { file, version, stamp, generation: entry?.generation ?? 0, holders: [], pack, packStamp, entry, gone }
}

/** Presents a packed version as a revision without rows, so that histories are decided in one way. */
function loadPacked(sighting: PackedSighting): Loaded | Unusable {
  if (sighting.gone !== undefined) return { sighting, forGood: sighting.gone !== 'for now' }
  const { file, version, stamp, generation, entry } = sighting
  const { name, oldest = version } = entry ?? {}
  const revision = { file, version, stamp, generation, name, oldest, public: false, nextSlot: 0, layout: [] }
  return { sighting, revision, pages: [], lacking: [] }
}

export interface RecoveredFile {
  readonly restorations: readonly Restoration[]
  readonly reindexings: readonly Reindexing[]
  /** How many files it leaves in the vault: itself, unless it was removed, and its conflicts. */
  readonly files: number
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
  // A removal has no generation. Of two packs that hold it, the earlier is one that gc has emptied and may have erased.
  const packStampOf = (sighting: Sighting): number => (isPacked(sighting) ? sighting.packStamp : 0)
  const newestFirst = (a: Sighting, b: Sighting): number =>
    b.stamp - a.stamp || b.generation - a.generation || packStampOf(b) - packStampOf(a)
  for (const sighting of sightings.toSorted(newestFirst)) {
    const line = lines.find(
      (each) => each.at(-1)?.stamp === sighting.stamp || sighting.version < (each.at(-1)?.version ?? 0),
    )
    if (line) line.push(sighting)
    else lines.push([sighting])
  }
  return lines
}

/**
 * Whether this is a pack of chunks that the catalog has retired and gc has not erased yet. A backup through another copy
 * of the catalog may have reused it since, so it is taken back, and the next gc decides again.
 */
async function isRetiredChunkPack(recovery: Recovery, state: FileState, sighting: Sighting): Promise<boolean> {
  if (state.name !== undefined || sighting.stamp !== state.stamp || state.revisions.length > 0) return false
  const records = !lacksQuorum(recovery, sighting) && (await readRecords(recovery, sighting))
  return typeof records !== 'boolean' && isChunkPack(records.revision)
}

/** The lines of a file's history, without what its catalog has already left behind. */
async function openLines(recovery: Recovery, all: readonly Sighting[], named: NameState): Promise<Sighting[][]> {
  const { id, own: state, entries, removal } = named
  const packed = [...entries, ...(removal ? [removal] : [])].map((row) => packedSighting(id, row))
  const expired = new Set<Sighting>(all.filter((sighting) => isPacked(sighting) && sighting.gone === 'retired'))
  const withoutExpired = (sightings: readonly Sighting[]): Sighting[][] =>
    linesOf(sightings)
      .map((line) => line.filter((sighting) => !expired.has(sighting)))
      .filter((line) => line.length > 0)
  if (!state) return withoutExpired([...packed, ...all])
  const found = all.filter((sighting) => !isPacked(sighting))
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
  for (const sighting of found) {
    if (state.revisions.some((record) => isSame(sighting, record))) continue
    const isKnown = await recovery.context.catalog.history.knows(sighting)
    if (isKnown && !(await isRetiredChunkPack(recovery, state, sighting))) expired.add(sighting)
    if (!expired.has(sighting) || sighting.stamp <= state.stamp) sightings.push(sighting)
  }
  return withoutExpired([...sightings, ...packed, ...all.filter(isPacked)])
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
    const next = isPacked(sighting) ? loadPacked(sighting) : await load(recovery, sighting)
    if ('revision' in next) loaded.push(next)
    else unusable.push(next)
  }
  return loaded
}

export function recordOf(
  { context, sources, isPast }: Recovery,
  { sighting, revision, lacking, completed }: Loaded,
): RevisionRecord {
  const incomplete = [
    ...(sighting.record?.incomplete ?? []).filter((column) => !completed?.includes(column)),
    ...lacking,
  ]
  // A store that lacks only the manifest did no wrong, since its writer was interrupted. It is simply sent again.
  const waiting = sources.some((source) => !sighting.holders.includes(source) && !incomplete.includes(source.column))
  const published = isPast || (!waiting && sighting.holders.length >= manifestQuorum(context.geometry))
  return { ...revision, published, incomplete, manifest: sealManifest(context.keys, revision) }
}

/** `past` is what gc may take from now on, along with every version that these no longer retain. */
function restorationOf(
  recovery: Recovery,
  all: readonly Loaded[],
  past: readonly ManifestId[],
  state?: FileState,
): Restoration[] {
  const serial = state?.serial ?? 0
  const [newest, oldest] = [all[0]?.revision, all.at(-1)?.revision]
  if (!newest || !oldest) {
    const nothing = { serial, revisions: [], pages: [], prunedVersion: 0, prunedStamp: 0 }
    return state ? [{ ...nothing, head: { ...state, name: undefined, size: 0 } }] : []
  }
  const loaded = all.filter(({ sighting }) => !isPacked(sighting))
  const head = loaded[0]?.revision ?? { ...newest, name: undefined }
  const { file: id, name, version, stamp } = head
  return [
    {
      serial,
      head: { id, name: state && isSetAside(state) ? undefined : name, version, stamp, size: sizeOf(head) },
      revisions: loaded.map((each) => recordOf(recovery, each)),
      pages: loaded.flatMap(({ pages }) => pages),
      prunedVersion: past.reduce((most, each) => Math.max(most, each.version), newest.oldest - 1),
      prunedStamp: past.reduce((most, each) => Math.max(most, each.stamp), oldest.stamp - 1),
    },
  ]
}

function reindexingOf({ keys }: Records, loaded: readonly Loaded[], named: NameState): Reindexing {
  const packed = loaded
    .map(({ sighting }) => sighting)
    .filter(isPacked)
    .reverse()
  const entries = packed.flatMap(({ entry, pack }) => (entry ? entryRecord(keys, entry, pack) : []))
  const last = packed.find((sighting) => !sighting.entry && sighting === loaded[0]?.sighting)
  const removal = last && { file: named.id, version: last.version, stamp: last.stamp, pack: last.pack }
  return { id: named.id, name: named.name, entries, removal, seen: named }
}

/**
 * Where a history has forked, the newest line keeps the file's name. This turns the last version of another line into a
 * file of its own, named as a conflict, which refers to the same segments.
 */
async function asConflict(
  recovery: Recovery,
  { sighting, revision, pages, lacking }: Loaded,
  name: string,
): Promise<Pick<RecoveredFile, 'restorations' | 'reindexings'>> {
  const { context } = recovery
  const { keys, catalog } = context
  const id = { file: keys.fileId(name), version: 1, stamp: revision.stamp, generation: 0 }
  if (!isPacked(sighting) || !sighting.entry) {
    const copy = { sighting: { ...id, holders: [] }, revision: { ...revision, ...id, name, oldest: 1 }, pages, lacking }
    return { restorations: restorationOf(recovery, [copy], []), reindexings: [] }
  }
  // A second pack over the same rows holds just this file. All its other bytes are waste, so gc soon rewrites it.
  const source = await catalog.file(sighting.pack)
  const pack = {
    id: packId(keys, 'conflict', name),
    stamp: revision.stamp,
    layout: packRevision(context, source).layout,
  }
  const entry = { ...sighting.entry, ...id, name, oldest: 1 }
  const records = packRecords(
    context,
    pack,
    { entries: [entry], removals: [], waste: true },
    source?.revisions[0]?.incomplete ?? [],
  )
  const nothing = { entries: [], removal: undefined }
  return {
    restorations: [{ ...records, serial: 0, prunedVersion: 0, prunedStamp: 0 }],
    reindexings: [{ ...nothing, id: id.file, name, entries: [entryRecord(keys, entry, pack.id)], seen: nothing }],
  }
}

function conflictName(original: string, stamp: number): string {
  const suffix = ` (conflict ${new Date(stamp).toISOString().replaceAll(':', '')})`
  let stem = original
  while (Buffer.byteLength(stem + suffix) > MAX_NAME_BYTES || !stem.isWellFormed()) stem = stem.slice(0, -1)
  return stem + suffix
}

/** Decides one file's history. The newest authentic manifest wins wherever it is, so no store can roll it back. */
export async function recoverFile(
  recovery: Recovery,
  found: readonly Sighting[],
  named: NameState,
  exists: (name: string) => Promise<boolean>,
): Promise<RecoveredFile> {
  const { context } = recovery
  const lines = await openLines(recovery, found, named)
  const unusable: Unusable[] = []
  const whole = await loadLine(recovery, lines[0] ?? [], true, unusable)
  // Part of a file is better than none.
  const loaded = whole.length > 0 ? whole : unusable.flatMap(({ remains }) => remains ?? []).slice(0, 1)
  const [restorations, reindexings, conflicts]: [Restoration[], Reindexing[], string[]] = [[], [], []]
  for (const line of lines.slice(1)) {
    const [end] = await loadLine(recovery, line, false, unusable)
    if (end?.revision.name === undefined || isHidden(end.revision.name)) continue
    const name = conflictName(end.revision.name, end.revision.stamp)
    if (await exists(name)) continue
    const copy = await asConflict(recovery, end, name)
    restorations.push(...copy.restorations)
    reindexings.push(...copy.reindexings)
    conflicts.push(name)
  }

  const own = lines.flat().filter((sighting) => !isPacked(sighting))
  if (named.own || own.length > 0) {
    // What other stores may yet make readable stays unknown to the catalog, so that gc spares its data.
    const tried = [...loaded.filter(({ sighting }) => !isPacked(sighting)), ...unusable].map(
      ({ sighting }) => sighting.stamp,
    )
    const past = unusable.every(({ forGood }) => forGood) ? own.filter(({ stamp }) => !tried.includes(stamp)) : []
    restorations.push(...restorationOf(recovery, loaded, past, named.own))
  }
  if (context.catalog.format === 2) reindexings.push(reindexingOf(context, loaded, named))
  // A version is not unreadable if only its copy in one pack is, as after a repack that never finished.
  const missed = unusable.filter(
    ({ sighting }) => !isPacked(sighting) || !loaded.some(({ revision }) => revision.stamp === sighting.stamp),
  )
  const version = missed.reduce((most, { sighting }) => Math.max(most, sighting.version), 0)
  const name = loaded[0]?.revision.name
  // A pack of chunks is not reported. If a snapshot needs it, that snapshot is.
  const shown = name ?? named.own?.name ?? named.name ?? unusable.find((each) => isHidden(each.name ?? ''))?.name
  return {
    restorations,
    reindexings,
    conflicts,
    files: conflicts.length + Number(name !== undefined && !isHidden(name)),
    unreadable:
      version > 0 && version !== CHUNK_PACK_VERSION && !isHidden(shown ?? '') ? { name: shown, version } : undefined,
  }
}
