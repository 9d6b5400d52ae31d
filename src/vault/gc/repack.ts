// Rewrites packs that hold dead bytes, merges small ones, and packs small files that have rows of their own.
import type { EntryRecord, Named, PackEntry, Removal, RemovalRecord } from '../../catalog/entries.js'
import { isHidden } from '../../catalog/names.js'
import type { Contended, PackRecord } from '../../catalog/packs.js'
import type { FileState } from '../../catalog/records.js'
import { collect, mapAhead } from '../../common/async.js'
import { at } from '../../common/check.js'
import { codeOf, messageOf, throwIfAborted } from '../../common/errors.js'
import { countFitting } from '../../common/grouper.js'
import { sumOf } from '../../common/numbers.js'
import { noticeIn } from '../../tickets/notice.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, requireColumns } from '../columns/survey.js'
import { OBSTACLES } from '../files/compact.js'
import type { Geometry } from '../format/geometry.js'
import { MAX_CONTENTS_BYTES, MAX_PACK_ITEMS, packCapacity, packedBelow, sharesOf } from '../format/pack.js'
import { type Decision, withPack } from '../packs/pack-writer.js'
import { readRun, runsOf } from '../packs/ranges.js'
import { packRevision } from '../packs/reads.js'
import { type Lease, withLease } from '../records/lease.js'
import { filesWhere } from '../records/listing.js'
import { membersOf } from '../records/pack-records.js'
import { type Records, revisionOf, sizeOf } from '../records/revisions.js'
import { Fetcher } from '../rows/fetch.js'
import { Fingerprints } from '../rows/fingerprints.js'
import { RowReader } from '../rows/row-reader.js'
import { confirmFailure, recordSeenDamage } from '../write/seen-damage.js'

/** A pack that reaches this share of none of its limits is merged with others. No file takes more than this of one. */
const SMALL_SHARE = 1 / 4
const FILES_AT_ONCE = 32

export interface Repacked {
  /** Packs whose live bytes have moved to others. */
  packsRewritten: number
  /** Files that had rows of their own. */
  filesPacked: number
  /** For each pack that still holds removed bytes, one of its files. */
  readonly skipped: { name: string; reason: string }[]
}

/** What has to move as one: an entry, a removal, or all the versions of a file. */
interface Load extends Named {
  readonly versions: readonly { readonly entry: Omit<PackEntry, 'start'>; readonly bytes: Uint8Array }[]
  readonly from: { readonly entry: EntryRecord } | { readonly removal: RemovalRecord } | { readonly own: FileState }
  /** The stamp of the pack that it moves from. */
  readonly packStamp?: number
}

interface Job {
  readonly context: Connected
  readonly columns: readonly Column[]
  readonly signal: AbortSignal | undefined
}

function sharesOfVersions(geometry: Geometry, name: string, sizes: readonly number[]): number[] {
  const shares = (sizes.length > 0 ? sizes : [0]).map((size) => sharesOf(geometry, name, size))
  return at(shares, 0).map((_, limit) => shares.reduce((sum, each) => sum + at(each, limit), 0))
}

function isSmall(geometry: Geometry, { size, total, contentsBytes }: PackRecord): boolean {
  return (
    Math.max(size / packCapacity(geometry), total / MAX_PACK_ITEMS, contentsBytes / MAX_CONTENTS_BYTES) < SMALL_SHARE
  )
}

/** A file that has ever been public keeps its manifests, in which auditors look for its notices. */
function isPackable(context: Records, file: FileState): boolean {
  const { geometry } = context
  if (file.name === undefined || isHidden(file.name) || file.size >= packedBelow(geometry)) return false
  if (file.revisions.length === 0 || file.revisions.some(({ manifest }) => noticeIn(manifest).length > 0)) return false
  const sizes = file.revisions.map((record) => sizeOf(revisionOf(context, record)))
  const fits = Math.max(...sharesOfVersions(geometry, file.name, sizes)) <= SMALL_SHARE
  return fits && sizes.every((size) => size < packedBelow(geometry))
}

/** Whether what was read is still as it was. Whatever has changed meanwhile stays where it is. */
function isCurrent({ from }: Load, state: Contended): boolean {
  if ('own' in from) return state.own?.serial === from.own.serial && state.writers.length === 0
  if ('removal' in from) return state.removal?.pack === from.removal.pack
  return state.entries.some(({ version, pack }) => version === from.entry.version && pack === from.entry.pack)
}

/** Commits one new pack. Gives the number of files that gave up rows of their own. */
function writePack({ context, signal }: Job, loads: readonly Load[]): Promise<number> {
  return withPack(context, signal, async (pack) => {
    // The old copy is deleted afterwards, so the new one must be on every store.
    pack.change.require(context.geometry.columns)
    const starts = await pack.write(loads.flatMap(({ versions }) => versions.map(({ bytes }) => bytes)))
    const afterStamp = loads.reduce((most, { packStamp = 0 }) => Math.max(most, packStamp), 0)
    let absorbed: string[] = []
    const decide = (states: readonly Contended[]): Decision => {
      const [entries, removals, oldEntries, oldRemovals]: [PackEntry[], Removal[], EntryRecord[], RemovalRecord[]] = [
        [],
        [],
        [],
        [],
      ]
      let [waste, next] = [false, 0]
      absorbed = []
      for (const [index, load] of loads.entries()) {
        const moved = load.versions.map(({ entry }) => ({
          ...entry,
          start: at(starts, next++),
          generation: entry.generation + 1,
        }))
        const { from } = load
        if (!isCurrent(load, at(states, index))) {
          waste ||= moved.some(({ size }) => size > 0)
          continue
        }
        entries.push(...moved)
        if ('own' in from) absorbed.push(load.id)
        else if ('entry' in from) oldEntries.push(from.entry)
        else for (const list of [removals, oldRemovals]) list.push(from.removal)
      }
      return { entries, removals, oldEntries, oldRemovals, absorbed, waste, afterStamp }
    }
    await pack.commit(loads, decide, true)
    return absorbed.length
  })
}

/** Runs `read` with a reader whose findings are recorded against a file or a pack. */
async function reading<T>(
  { context, columns, signal }: Job,
  lease: Lease,
  id: string,
  read: (reader: RowReader) => Promise<T>,
): Promise<T> {
  const fetcher = new Fetcher(context, columns, { signal })
  try {
    const result = await read(new RowReader(new Fingerprints(fetcher)))
    await recordSeenDamage(fetcher, lease, id)
    return result
  } catch (error) {
    await confirmFailure(fetcher, lease, id, error)
    throw error
  }
}

function loadPack(job: Job, id: string): Promise<Load[]> {
  const { context } = job
  return withLease(context, async (lease) => {
    const [state] = await lease.pin([id])
    if (!state?.revisions.length) return []
    const pack = packRevision(context, state)
    const { entries, removals } = await membersOf(context, pack)
    const loads: Load[] = removals.map((removal) => ({
      id: removal.file,
      name: undefined,
      versions: [],
      from: { removal },
    }))
    await reading(job, lease, id, async (reader) => {
      for (const run of runsOf(context.geometry, entries)) {
        const outputs = await readRun(reader, pack, run, { name: 'a pack', start: 0, size: Infinity })
        for (const [index, entry] of run.entries()) {
          const versions = [{ entry, bytes: at(outputs, index) }]
          loads.push({ id: context.keys.fileId(entry.name), name: entry.name, versions, from: { entry } })
        }
      }
    })
    return loads.map((load) => ({ ...load, packStamp: pack.stamp }))
  })
}

/** Files that cannot be read keep their rows. */
function loadFiles(job: Job, ids: readonly string[]): Promise<Load[]> {
  const { context } = job
  return withLease(context, async (lease) => {
    const load = (own: FileState): Promise<Load[]> =>
      reading(job, lease, own.id, async (reader) => {
        const versions: Load['versions'][number][] = []
        for (const revision of own.revisions.map((record) => revisionOf(context, record))) {
          const entry = { ...revision, name: own.name ?? '', start: 0, size: sizeOf(revision) }
          versions.push({ entry, bytes: at(await readRun(reader, revision, [entry], entry), 0) })
        }
        return [{ id: own.id, name: own.name, versions, from: { own } }]
      }).catch((error) => (OBSTACLES.has(codeOf(error) ?? '') ? [] : Promise.reject(error)))
    const files = (await lease.pin(ids)).filter((file) => isPackable(context, file))
    return (await collect(mapAhead(files, 8, load))).flat()
  })
}

/** A file in a pack, by which a report can refer to it. */
async function nameIn(context: Records, id: string): Promise<string | undefined> {
  const state = await context.catalog.file(id)
  if (!state?.revisions.length) return undefined
  const { entries } = await membersOf(context, packRevision(context, state))
  return entries.find(({ name }) => !isHidden(name))?.name ?? ''
}

/** `withFiles` is false while files may share their rows with versions whose manifests are lost. */
export async function repack(job: Job, withFiles: boolean): Promise<Repacked> {
  const { context, columns, signal } = job
  const { geometry, catalog } = context
  const result: Repacked = { packsRewritten: 0, filesPacked: 0, skipped: [] }
  const packs = (await catalog.packs.all()).filter((pack) => pack.live < pack.total || isSmall(geometry, pack))
  const files = withFiles && catalog.format === 2 ? await filesWhere(context, (file) => isPackable(context, file)) : []
  const dirty = packs.filter(({ live, total }) => live < total)
  if (dirty.length + files.length === 0 && packs.length < 2) return result

  const waiting: Load[] = []
  const flush = async (all: boolean): Promise<void> => {
    while (waiting.length > 0) {
      throwIfAborted(signal)
      const count = countFitting(waiting, ({ name = '', versions }) =>
        sharesOfVersions(
          geometry,
          name,
          versions.map(({ bytes }) => bytes.length),
        ),
      )
      if (count === waiting.length && !all) return
      result.filesPacked += await writePack(job, waiting.splice(0, count))
    }
  }
  const reasons = new Map<string | undefined, string>()
  const noting =
    (id: string | undefined) =>
    (error: unknown): Load[] => {
      if (!OBSTACLES.has(codeOf(error) ?? '')) throw error
      reasons.set(id, messageOf(error))
      return []
    }
  const moveAll = async (): Promise<void> => {
    requireColumns(columns, geometry.columns, 'Rewriting a pack')
    let unweighed = 0
    const add = async (loads: readonly Load[], bytes: number): Promise<void> => {
      waiting.push(...loads)
      // Weighing takes a pass over all that waits, so it is not done for each of many tiny packs.
      unweighed += loads.length / MAX_PACK_ITEMS + bytes / packCapacity(geometry)
      if (unweighed < SMALL_SHARE) return
      unweighed = 0
      await flush(false)
    }
    const loaded = mapAhead(packs, 2, async ({ id, size }) => ({
      size,
      loads: await loadPack(job, id).catch(noting(id)),
    }))
    for await (const { loads, size } of loaded) await add(loads, size)
    for (let start = 0; start < files.length; start += FILES_AT_ONCE) {
      const some = files.slice(start, start + FILES_AT_ONCE)
      await add(
        await loadFiles(
          job,
          some.map(({ id }) => id),
        ),
        sumOf(some, 'size'),
      )
    }
    await flush(true)
  }
  await moveAll().catch(noting(undefined))

  const left = new Set((await catalog.packs.all()).map(({ id }) => id))
  result.packsRewritten = packs.filter(({ id }) => !left.has(id)).length
  for (const { id } of dirty.filter(({ id }) => left.has(id))) {
    const name = await nameIn(context, id)
    const cause = reasons.get(id) ?? reasons.get(undefined)
    // Without a cause, the pack is still there because the catalog's count of its entries is wrong.
    if (name !== undefined && cause === undefined) throw catalog.damaged("a pack's count of entries is wrong")
    if (name !== undefined)
      result.skipped.push({ name, reason: `Its pack still holds bytes that were removed. ${cause}` })
  }
  return result
}
