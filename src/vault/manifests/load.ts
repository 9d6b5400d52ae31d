import type { PageRecord, RevisionRecord } from '../../catalog/records.js'
import { isPack } from '../../catalog/records.js'
import { CHUNK_PACK_VERSION, isChunkPack } from '../../catalog/shelved.js'
import { forEachAhead } from '../../common/async.js'
import { codeOf, throwIfAborted } from '../../common/errors.js'
import { throwIfLocal } from '../../common/local-trouble.js'
import { faultFrom } from '../../stores/faults.js'
import { readObject } from '../../stores/objects.js'
import { type ManifestId, segmentName, tagsName } from '../../stores/vault-objects.js'
import { KEY_OBJECT } from '../../tickets/tags.js'
import type { Column } from '../columns/survey.js'
import { type Extent, piecesOf } from '../format/extents.js'
import { manifestQuorum } from '../format/geometry.js'
import { flatten, isPage, type Layout, MAX_RECORD_BYTES, openPage, pageId } from '../format/layout.js'
import { openManifest, type Revision } from '../format/manifest.js'
import { manifestName, pageName } from '../format/object-names.js'
import type { OpenedPack } from '../format/pack.js'
import { MAX_PACK_MANIFEST_BYTES, openPackManifest, packManifestStart } from '../format/pack.js'
import type { Records } from '../records/revisions.js'

/** A manifest whose name is authentic, and the stores that list it. */
export interface Sighting extends ManifestId {
  readonly holders: Column[]
  /** The catalog's own record of it, if the catalog retains it. */
  readonly record?: RevisionRecord
}

export interface Recovery {
  readonly context: Records
  /** The stores that were listed to the end. */
  readonly sources: readonly Column[]
  readonly signal: AbortSignal | undefined
  /** Set if the stores are shown as they once were, so that no manifest can be sent to them. */
  readonly isPast?: boolean
}

export interface Loaded {
  readonly sighting: Sighting
  readonly revision: Revision
  readonly pages: readonly PageRecord[]
  /** Columns that were found to lack some of its segments. */
  readonly lacking: readonly number[]
  /** Columns that the catalog has as incomplete, and that have all its objects by now. */
  readonly completed?: readonly number[]
  readonly pack?: OpenedPack
}

/** A revision that cannot be restored. */
export interface Unusable {
  readonly sighting: Sighting
  /** False if the stores that did not answer could change that. */
  readonly forGood: boolean
  /** The revision itself, if some of its segments can still be read. */
  readonly remains?: Loaded
  /** The file's name, if its manifest could be read. */
  readonly name?: string
  /** What a pack held, if its manifest could be read. */
  readonly pack?: OpenedPack
}

const NOTHING = new Uint8Array()

function noteFailure({ signal }: Recovery, column: Column | undefined, error: unknown): void {
  throwIfAborted(signal)
  throwIfLocal(error)
  if (column && codeOf(error) === 'STORE_UNREACHABLE') column.fault = faultFrom(column, error)
}

/**
 * The first copy that `open` accepts: the catalog's, or a store's. Failing that, whether every store answered. One in an
 * unknown format is refused by name.
 */
async function firstAuthentic<T extends object>(
  recovery: Recovery,
  name: string,
  known: Uint8Array | undefined,
  holders: readonly Column[],
  open: (sealed: Uint8Array) => T,
  maxBytes: number = MAX_RECORD_BYTES,
): Promise<T | boolean> {
  const { context, sources, signal } = recovery
  let answered = sources.length === context.geometry.columns
  let unknownFormats = 0
  for (const holder of [undefined, ...holders]) {
    answered &&= !holder?.fault
    if (holder?.fault) continue
    try {
      const sealed = holder ? await readObject(holder.store, name, maxBytes, { signal }) : known
      if (sealed) return open(sealed)
    } catch (error) {
      noteFailure(recovery, holder, error)
      answered &&= codeOf(error) === 'MALFORMED'
      // One store alone must not be able to stop a recovery by altering a version byte.
      if (codeOf(error) === 'UNSUPPORTED_VERSION' && ++unknownFormats >= Math.max(2, holders.length)) throw error
    }
  }
  return answered
}

async function lacks(recovery: Recovery, column: Column, name: string): Promise<boolean> {
  try {
    return !column.fault && (await column.store.read(name, 0, NOTHING, { signal: recovery.signal })) === undefined
  } catch (error) {
    noteFailure(recovery, column, error)
    return false
  }
}

/** Which of the `asked` stores lack any of the segments, and how many segments more than k of them lack. */
async function findGaps(recovery: Recovery, asked: readonly Column[], segments: ReadonlySet<string>) {
  const { parityColumns } = recovery.context.geometry
  const lacking = new Set<number>()
  let gone = 0
  await forEachAhead(asked.length > 0 ? segments : [], 8, async (name) => {
    const left = asked.length > parityColumns ? asked : asked.filter(({ column }) => !lacking.has(column))
    const absent = await Promise.all(left.map((column) => lacks(recovery, column, name)))
    for (const [index, { column }] of left.entries()) if (absent[index]) lacking.add(column)
    if (absent.filter(Boolean).length > parityColumns) gone++
  })
  // A store that only stands in for a column says nothing about the one that holds it.
  return { lacking: [...lacking].filter((column) => asked.some((each) => each.column === column && each.proved)), gone }
}

/** An old copy of the catalog does not know of later repairs, and would go on blaming the stores that they completed. */
async function findCompleted(
  recovery: Recovery,
  { record, holders }: Sighting,
  { revision, pages, extents }: Description,
): Promise<number[]> {
  const suspects = holders.filter(({ column, proved }) => proved && record?.incomplete.includes(column))
  if (suspects.length === 0) return []
  const names = new Set(pages.map(({ id }) => pageName(id)))
  for (const { segment } of piecesOf(recovery.context.geometry, extents)) {
    names.add(segmentName(segment))
    if (revision.public) names.add(tagsName(segment)).add(KEY_OBJECT)
  }
  const { lacking } = await findGaps(recovery, suspects, names)
  return suspects.filter(({ column, fault }) => !fault && !lacking.includes(column)).map(({ column }) => column)
}

/** A revision's manifest, and as many of its pages as can be read. */
interface Description {
  readonly revision: Revision
  readonly pages: readonly PageRecord[]
  readonly extents: readonly Extent[]
  /** For each page that no store gave, whether every store answered. */
  readonly missingPages: readonly boolean[]
  readonly pack?: OpenedPack
}

async function readPack(recovery: Recovery, sighting: Sighting): Promise<Description | boolean> {
  const { context } = recovery
  const { record, holders } = sighting
  const contents = record && (await context.catalog.packs.contents(record.file))
  const known = record && contents && Buffer.concat([packManifestStart(record.manifest), contents])
  const open = (object: Uint8Array): OpenedPack => openPackManifest(context, sighting, object)
  const pack = await firstAuthentic(
    recovery,
    manifestName(context.keys, sighting),
    known,
    holders,
    open,
    MAX_PACK_MANIFEST_BYTES,
  )
  if (typeof pack === 'boolean') return pack
  const extents = pack.revision.layout.flatMap((entry) => (isPage(entry) ? [] : entry))
  return { revision: pack.revision, pages: [], extents, missingPages: [], pack }
}

/** Reads a revision's manifest and pages. If no store gives the manifest, says whether every store answered. */
export async function readRecords(recovery: Recovery, sighting: Sighting): Promise<Description | boolean> {
  const { context, sources } = recovery
  const { keys, catalog } = context
  const { record, holders } = sighting
  if (isPack(sighting)) return readPack(recovery, sighting)
  const open = (sealed: Uint8Array): Revision => openManifest(context, sighting, sealed)
  const revision = await firstAuthentic(recovery, manifestName(keys, sighting), record?.manifest, holders, open)
  if (typeof revision === 'boolean') return revision

  const pages: PageRecord[] = []
  const missingPages: boolean[] = []
  const extents = await flatten(async (page) => {
    const id = pageId(page)
    const layout = await firstAuthentic(recovery, pageName(id), await catalog.page(id), sources, (sealed): Layout => {
      const entries = openPage(keys, id, sealed)
      pages.push({ id, sealed })
      return entries
    })
    if (typeof layout !== 'boolean') return layout
    missingPages.push(layout)
    return []
  }, revision.layout)
  return { revision, pages, extents, missingPages }
}

/** Whether too few stores have a manifest for a quorum, even if all those that were not listed have it. */
export function lacksQuorum({ context: { geometry }, sources }: Recovery, { holders, record }: Sighting): boolean {
  const without = sources.filter((source) => !holders.includes(source)).length
  return !record && geometry.columns - without < manifestQuorum(geometry)
}

/**
 * Reads a revision's records. A manifest on less than a quorum may be of a commit that was never acknowledged, and
 * whose segments gc took while this store was away: it counts only if they are still there.
 */
export async function load(recovery: Recovery, sighting: Sighting): Promise<Loaded | Unusable> {
  const { context, sources } = recovery
  const { geometry } = context
  const { record, holders } = sighting
  const records = await readRecords(recovery, sighting)
  // No later manifest tells that a pack is out of date, so one unreadable leftover would otherwise stop every gc.
  if (typeof records === 'boolean') {
    const isLeftover = (isPack(sighting) || sighting.version === CHUNK_PACK_VERSION) && lacksQuorum(recovery, sighting)
    return { sighting, forGood: records || isLeftover }
  }
  const { revision, pages, extents, missingPages, pack } = records
  if (missingPages.length > 0) return { sighting, forGood: missingPages.includes(true) }

  // Nothing supersedes a pack of chunks, so the catalog's record of one may have outlived it, if the catalog is old.
  const mayBeErased = !record || (isChunkPack(revision) && sources.every(({ proved }) => proved))
  const doubtful = mayBeErased && holders.length < manifestQuorum(geometry)
  // A power cut can undo the deletion of such a pack's manifests and not that of its segments, which a backup would reuse.
  const asked = doubtful || isChunkPack(revision) ? sources : sources.filter((source) => !holders.includes(source))
  const segments = new Set<string>()
  if (asked.length > 0) for (const { segment } of piecesOf(geometry, extents)) segments.add(segmentName(segment))
  const { lacking, gone } = await findGaps(recovery, asked, segments)
  const completed = await findCompleted(recovery, sighting, records)
  const loaded = { sighting, revision, pages, completed, lacking, pack }
  if (!doubtful || gone === 0) return loaded
  return {
    sighting,
    name: revision.name,
    forGood: lacksQuorum(recovery, sighting),
    remains: gone < segments.size ? loaded : undefined,
    pack,
  }
}
