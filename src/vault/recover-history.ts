import type { Restoration } from '../catalog/history.js'
import type { FileState, PageRecord, RevisionRecord } from '../catalog/records.js'
import { codeOf, throwIfAborted } from '../common/errors.js'
import { readObject } from '../stores/objects.js'
import type { Context } from './context.js'
import { manifestQuorum } from './format/geometry.js'
import { flatten, type Layout, MAX_RECORD_BYTES, openPage, pageId } from './format/layout.js'
import { MAX_NAME_BYTES, openManifest, type Revision, sealManifest } from './format/manifest.js'
import { type ManifestId, manifestName, pageName } from './format/objects.js'
import type { Column } from './io/columns.js'
import { faultFrom } from './reports.js'
import { sizeOf } from './revisions.js'

/** A manifest whose name is authentic, and the stores that list it. */
export interface Sighting extends ManifestId {
  readonly holders: Column[]
  /** The catalog's own record of it, if the catalog survived. */
  record?: RevisionRecord
}

export interface Recovery {
  readonly context: Context
  /** The stores that were listed to the end. */
  readonly sources: readonly Column[]
  readonly signal: AbortSignal | undefined
}

export interface RecoveredFile {
  readonly restorations: readonly Restoration[]
  /** The names under which other lines of its history were kept. */
  readonly conflicts: readonly string[]
  /** Set if a newer version exists than the one restored. `name` is absent if no version could be read. */
  readonly unreadable?: { readonly name: string | undefined; readonly version: number }
}

interface Loaded {
  readonly sighting: Sighting
  readonly revision: Revision
  readonly pages: readonly PageRecord[]
}

/** The first copy that `open` accepts: the catalog's, or a store's. One in an unknown format is refused by name. */
async function firstAuthentic<T>(
  { signal }: Recovery,
  name: string,
  known: Uint8Array | undefined,
  holders: readonly Column[],
  open: (sealed: Uint8Array) => T,
): Promise<T | undefined> {
  let unknownFormats = 0
  for (const holder of [undefined, ...holders]) {
    if (holder?.fault) continue
    try {
      const sealed = holder ? await readObject(holder.store, name, MAX_RECORD_BYTES, { signal }) : known
      if (sealed) return open(sealed)
    } catch (error) {
      throwIfAborted(signal)
      if (holder && codeOf(error) === 'STORE_UNREACHABLE') holder.fault = faultFrom(holder, error)
      // One store alone must not be able to stop a recovery by altering a version byte.
      if (codeOf(error) === 'UNSUPPORTED_VERSION' && ++unknownFormats >= Math.max(2, holders.length)) throw error
    }
  }
  return undefined
}

async function load(recovery: Recovery, sighting: Sighting): Promise<Loaded | undefined> {
  const { keys, catalog } = recovery.context
  const open = (sealed: Uint8Array): Revision => openManifest(keys, sighting, sealed)
  const name = manifestName(keys, sighting)
  const revision = await firstAuthentic(recovery, name, sighting.record?.manifest, sighting.holders, open)
  if (!revision) return undefined
  const pages: PageRecord[] = []
  let whole = true
  await flatten(async (page) => {
    const id = pageId(page)
    const layout = await firstAuthentic(
      recovery,
      pageName(id),
      await catalog.page(id),
      recovery.sources,
      (sealed): Layout => {
        const entries = openPage(keys, id, sealed)
        pages.push({ id, sealed })
        return entries
      },
    )
    whole &&= layout !== undefined
    return layout ?? []
  }, revision.layout)
  return whole ? { sighting, revision, pages } : undefined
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

/** The newest readable version of a line, and as many before it as that one retains, if `all` is set. */
async function loadLine(recovery: Recovery, line: readonly Sighting[], all: boolean): Promise<Loaded[]> {
  const loaded: Loaded[] = []
  for (const sighting of line) {
    const [newest] = loaded
    if (newest && (!all || sighting.version < newest.revision.oldest)) break
    if (loaded.at(-1)?.sighting.stamp === sighting.stamp) continue
    const next = await load(recovery, sighting)
    if (next) loaded.push(next)
  }
  return loaded
}

function restorationOf(
  { context, sources }: Recovery,
  loaded: readonly Loaded[],
  floor: readonly ManifestId[],
): Restoration[] {
  const [newest] = loaded
  if (!newest) return []
  const { file: id, name, version, stamp } = newest.revision
  const revisions = loaded.map(({ sighting: { holders, record }, revision }): RevisionRecord => {
    const published = holders.length >= manifestQuorum(context.geometry)
    const lacking = published ? sources.filter(({ column }) => !holders.some((holder) => holder.column === column)) : []
    const incomplete = [...(record?.incomplete ?? []), ...lacking.map(({ column }) => column)]
    return { ...revision, published, incomplete, manifest: sealManifest(context.keys, revision) }
  })
  return [
    {
      head: { id, name, version, stamp, size: sizeOf(newest.revision) },
      revisions,
      pages: loaded.flatMap(({ pages }) => pages),
      prunedVersion: floor.reduce((most, each) => Math.max(most, each.version), 0),
      prunedStamp: floor.reduce((most, each) => Math.max(most, each.stamp), 0),
    },
  ]
}

/** The end of a losing line as a file of its own, which shares its data. */
function asConflict({ keys }: Context, { revision, pages }: Loaded, original: string): Loaded & { name: string } {
  const suffix = ` (conflict ${new Date(revision.stamp).toISOString().replaceAll(':', '')})`
  let stem = original
  while (Buffer.byteLength(stem + suffix) > MAX_NAME_BYTES || !stem.isWellFormed()) stem = stem.slice(0, -1)
  const name = stem + suffix
  const id = { file: keys.fileId(name), version: 1, stamp: revision.stamp, generation: 0 }
  return { name, sighting: { ...id, holders: [] }, revision: { ...revision, ...id, name, oldest: 1 }, pages }
}

/** Decides one file's history. The newest authentic manifest wins wherever it is, so no store can roll it back. */
export async function recoverFile(
  recovery: Recovery,
  found: readonly Sighting[],
  state: FileState | undefined,
  exists: (file: string) => boolean,
): Promise<RecoveredFile> {
  const { context } = recovery
  const sightings: Sighting[] = []
  for (const sighting of found) {
    sighting.record = state?.revisions.find((r) => r.stamp === sighting.stamp && r.generation === sighting.generation)
    if (sighting.record || !state || !(await context.catalog.history.knows(sighting))) sightings.push(sighting)
  }
  for (const record of state?.revisions ?? []) {
    if (!sightings.some((sighting) => sighting.record === record)) sightings.push({ ...record, holders: [], record })
  }

  const [main = [], ...others] = linesOf(sightings)
  const loaded = await loadLine(recovery, main, true)
  const [newest] = loaded
  let complete = newest?.sighting === main[0]
  const copies: (Loaded & { name: string })[] = []
  for (const line of others) {
    const [end] = await loadLine(recovery, line, false)
    complete &&= end?.sighting === line[0]
    if (end?.revision.name !== undefined) copies.push(asConflict(context, end, end.revision.name))
  }
  const fresh = copies.filter(({ revision }) => !exists(revision.file))
  // A version that could not be read stays unknown to the catalog, so that gc spares its data.
  const floor = complete ? sightings : main.slice(newest ? main.indexOf(newest.sighting) : main.length)
  const version = Math.max(...[main, ...others].map((line) => line[0]?.version ?? 0))
  return {
    restorations: [
      ...fresh.flatMap((copy) => restorationOf(recovery, [copy], [])),
      ...restorationOf(recovery, loaded, floor),
    ],
    conflicts: fresh.map(({ name }) => name),
    unreadable: complete ? undefined : { name: newest?.revision.name, version },
  }
}
