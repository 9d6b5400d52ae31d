import type { Named } from '../../catalog/entries.js'
import type { RevisionKey } from '../../catalog/records.js'
import { isPack, PACK_VERSION } from '../../catalog/records.js'
import { type CallOptions, collect, mapAhead } from '../../common/async.js'
import { at } from '../../common/check.js'
import { codeOf, TallystickError, throwIfAborted } from '../../common/errors.js'
import { describeFaults, Faults, type StoreReport } from '../../stores/faults.js'
import { MANIFESTS } from '../../stores/vault-objects.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, faultsOf, onEach, sound, survey } from '../columns/survey.js'
import { parseManifestName } from '../format/object-names.js'
import { accountForObjects, countUnexplained, type UnexplainedData } from '../gc/unexplained.js'
import type { Recovery, Sighting } from '../manifests/load.js'
import type { Records } from '../records/revisions.js'
import { extentsOf, revisionOf } from '../records/revisions.js'
import { packedSighting, type RecoveredFile, recoverFile } from './history.js'
import type { RecoveredPacks } from './packs.js'
import { keepsChanging, MAX_PASSES, restorePacks } from './packs.js'
import { Staging } from './staging.js'

/** Names that one store may list which are not the owner's, or that it has listed already. */
const MAX_JUNK = 1_000_000
const BATCH_FILES = 256

export interface RecoverReport {
  /** Whether every store is attached, every file is at its newest version, and no segment is unexplained. */
  readonly ok: boolean
  /** In column order. */
  readonly stores: readonly StoreReport[]
  readonly files: number
  readonly snapshots: number
  /** The ids of those that need chunks which these stores do not have. The rest of each can be restored. */
  readonly incompleteSnapshots: readonly string[]
  /** Files that were changed through two copies of the catalog. The change that lost is kept under these names. */
  readonly conflicts: readonly string[]
  /** Versions that the stores list but cannot restore. An older version stands in, if `name` is known. */
  readonly unreadable: readonly { readonly name: string | null; readonly version: number }[]
  /** Segments that no manifest names: files whose manifests are lost, or writes that never finished. gc keeps them. */
  readonly unexplained: UnexplainedData
  /** With `asOf`: that time in ISO 8601, and the columns that have a history of it. Fewer than m make `ok` false. */
  readonly asOf?: string
  readonly remembering?: readonly number[]
}

async function listManifests(
  context: Connected,
  columns: readonly Column[],
  signal?: AbortSignal,
): Promise<Map<string, Sighting[]>> {
  const byName = new Map<string, Sighting>()
  const { asOf } = context.stores.places
  const list = async (column: Column): Promise<void> => {
    let junk = 0
    for await (const { name } of column.store.list(MANIFESTS, { signal })) {
      const id = byName.get(name) ?? parseManifestName(context.keys, name)
      // A stamp can be forged by whoever has the key, so it decides only where no store has a history.
      if (id && asOf && column.doubted && !byName.has(name) && (asOf.remembering.length > 0 || id.stamp > asOf.timeMs))
        continue
      const sighting = id && (byName.get(name) ?? { ...id, holders: [] })
      if (sighting && !sighting.holders.includes(column)) byName.set(name, sighting).get(name)?.holders.push(column)
      else if (++junk > MAX_JUNK) throw new TallystickError('STORE_FAULT', 'Its listing does not end.')
    }
  }
  await onEach(
    columns.filter(({ doubted }) => !doubted),
    list,
  )
  await onEach(
    columns.filter(({ doubted }) => doubted),
    list,
  )
  const byFile = new Map<string, Sighting[]>()
  for (const sighting of byName.values()) {
    if (!byFile.get(sighting.file)?.push(sighting)) byFile.set(sighting.file, [sighting])
  }
  return byFile
}

/** What the stores hold of one file. */
interface Found extends Named {
  readonly sightings: Sighting[]
}

/** Every file that a manifest or a pack mentions, in batches. Each comes once, with all that was seen of it. */
async function* filesFound(
  { keys }: Records,
  own: ReadonlyMap<string, Sighting[]>,
  staging: Staging,
  { unusable: gone, stamps }: Pick<RecoveredPacks, 'unusable' | 'stamps'>,
): AsyncGenerator<Found[]> {
  const left = new Set(own.keys())
  const complete = async (files: Found[]): Promise<Found[]> => {
    const byId = new Map(files.map((file) => [file.id, file]))
    for (const removal of await staging.takeRemovals([...byId.keys()])) {
      // A pack that is gone was either retired or never acknowledged, so its removals do not count either.
      const why = gone.has(removal.pack) ? 'retired' : undefined
      byId.get(removal.file)?.sightings.push(packedSighting(removal.file, removal, why, stamps.get(removal.pack)))
    }
    for (const { id, sightings } of files) if (left.delete(id)) sightings.push(...(own.get(id) ?? []))
    return files
  }
  const nameless = (ids: readonly string[]): Found[] => ids.map((id) => ({ id, name: undefined, sightings: [] }))
  for await (const page of staging.names()) {
    yield complete(
      [...page].map(([name, entries]) => {
        const id = keys.fileId(name)
        return {
          id,
          name,
          sightings: entries.map((entry) => packedSighting(id, entry, gone.get(entry.pack), stamps.get(entry.pack))),
        }
      }),
    )
  }
  for (const ids = [...left]; ids.length > 0; ) yield complete(nameless(ids.splice(-BATCH_FILES)))
  for await (const ids of staging.untakenRemovals()) yield complete(nameless(ids))
}

/** Decides some files' histories, and gives them once the catalog has them. */
async function restoreFiles(
  recovery: Recovery,
  found: readonly Found[],
  exists: (name: string) => Promise<boolean>,
): Promise<RecoveredFile[]> {
  const { catalog } = recovery.context
  const done: RecoveredFile[] = []
  for (let [batch, pass] = [found, 0]; batch.length > 0; pass++) {
    if (pass === MAX_PASSES) throw keepsChanging()
    throwIfAborted(recovery.signal)
    const states = await catalog.named(batch)
    const files = await collect(
      mapAhead(batch.entries(), 8, ([index, { sightings }]) =>
        recoverFile(recovery, sightings, at(states, index), exists),
      ),
    )
    const restored = await catalog.history.restore(
      files.map(({ restorations }) => restorations),
      files.map(({ reindexings }) => reindexings),
    )
    done.push(...files.filter((_, index) => restored[index]))
    batch = batch.filter((_, index) => !restored[index])
  }
  return done
}

async function restoreAll(
  recovery: Recovery,
  own: Map<string, Sighting[]>,
  packs: ReadonlyMap<string, Sighting[]>,
  onProgress: CallOptions['onProgress'],
): Promise<Pick<RecoverReport, 'files' | 'conflicts' | 'unreadable'>> {
  const { context } = recovery
  const conflicts: string[] = []
  const unreadable: { name: string | null; version: number }[] = []
  let [files, done] = [0, 0]
  const staging = new Staging()
  try {
    const recovered = packs.size > 0 ? await restorePacks(recovery, packs, staging) : undefined
    for (let count = recovered?.unreadable ?? 0; count > 0; count--)
      unreadable.push({ name: null, version: PACK_VERSION })
    const exists = async (name: string): Promise<boolean> =>
      own.has(context.keys.fileId(name)) || staging.has(context.keys.fileId(name), name)
    for await (const found of filesFound(
      context,
      own,
      staging,
      recovered ?? { unusable: new Map(), stamps: new Map() },
    )) {
      for (const file of await restoreFiles(recovery, found, exists)) {
        conflicts.push(...file.conflicts)
        if (file.unreadable) unreadable.push({ name: file.unreadable.name ?? null, version: file.unreadable.version })
        files += file.files
        done++
        onProgress?.({ done, total: Math.max(done, own.size + staging.rows), unit: 'files' })
      }
    }
    if (recovered) await context.catalog.packs.finishIndex()
  } finally {
    staging.close()
  }
  return { files, conflicts, unreadable }
}

/** Expired revisions are not restored, and a damaged one would stop every gc. */
async function discardDamaged(context: Connected): Promise<void> {
  const damaged: RevisionKey[] = []
  for await (const record of context.catalog.history.all()) {
    try {
      await extentsOf(context, revisionOf(context, record))
    } catch (error) {
      if (codeOf(error) !== 'CATALOG_DAMAGED') throw error
      damaged.push(record)
    }
  }
  if (damaged.length > 0) await context.catalog.history.discard(damaged)
}

/** Brings the catalog in line with the manifests on the stores. */
export async function rebuildCatalog(context: Connected, { signal, onProgress }: CallOptions): Promise<RecoverReport> {
  const { catalog, geometry } = context
  const { columns } = await survey(context, 'proving', signal)
  const faults = new Faults().add(...columns.map(({ fault }) => fault))
  // Manifests prove themselves, so a store whose marker is damaged can still give them.
  for (const column of columns) if (column.state === 'damaged') column.fault = undefined
  const byFile = await listManifests(context, columns, signal)
  const sources = sound(columns).sort((a, b) => Number(a.doubted ?? false) - Number(b.doubted ?? false))
  if (sources.length < geometry.dataColumns) {
    const failed = faultsOf(columns.filter(({ saved }) => saved !== null))
    const count = `Recovery needs ${geometry.dataColumns} of the ${columns.length} stores, and has ${sources.length}`
    const reasons = failed.length > 0 ? `: ${describeFaults(failed)}` : ''
    throw new TallystickError('TOO_FEW_STORES', `${count}${reasons}. Run it again with more of them.`)
  }
  const { asOf } = context.stores.places
  const remembering = columns.filter(({ doubted }) => doubted === false)
  if (remembering.length > 0 && sound(remembering).length === 0) {
    const problem = `No store that remembers that time could be listed: ${describeFaults(faultsOf(remembering))}.`
    throw new TallystickError('TOO_FEW_STORES', problem)
  }
  const packs = new Map([...byFile].filter(([, sightings]) => sightings.some(isPack)))
  for (const id of packs.keys()) byFile.delete(id)
  // After an interrupted upgrade only some markers have format 2. The vault then stays in format 1, unless it has packs.
  const formats = columns.flatMap(({ claim: { identity } }) =>
    identity.state === 'online' ? identity.marker.format : [],
  )
  if (packs.size > 0 || !formats.includes(1)) await catalog.driver.upgrade()
  for await (const state of catalog.states()) {
    const kind = isPack(state) ? packs : byFile
    if (!kind.has(state.id)) kind.set(state.id, [])
  }

  const { files, conflicts, unreadable } = await restoreAll(
    { context, sources, signal, isPast: asOf !== undefined },
    byFile,
    packs,
    onProgress,
  )
  await discardDamaged(context)
  // No gc ever runs in the past, so nothing there needs to be kept from it.
  const unexplained = countUnexplained(asOf ? [] : await accountForObjects({ context, columns, signal }, columns))
  const stores = faults.add(...columns.map(({ fault }) => fault)).over(columns)
  const ok = faults.list().length + unreadable.length + unexplained.segments === 0
  const report = { ok, stores, files, snapshots: 0, incompleteSnapshots: [], conflicts, unreadable, unexplained }
  if (!asOf) return report
  return {
    ...report,
    ok: ok && remembering.length >= geometry.dataColumns,
    asOf: new Date(asOf.timeMs).toISOString(),
    remembering: remembering.map(({ column }) => column),
  }
}
