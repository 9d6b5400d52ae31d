import type { Restoration } from '../../catalog/history.js'
import { type FileState, PACK_VERSION } from '../../catalog/records.js'
import { collect, mapAhead } from '../../common/async.js'
import { TallystickError } from '../../common/errors.js'
import { isAuthentic, totalOf } from '../format/pack.js'
import { lacksQuorum, load, type Recovery, readRecords, type Sighting } from '../manifests/load.js'
import { sizeOf } from '../records/revisions.js'
import type { Gone } from './history.js'
import { recordOf } from './history.js'
import type { Staging } from './staging.js'

const PACKS_AT_ONCE = 32

/** How often a file or a pack is decided again because another process changed it meanwhile. */
export const MAX_PASSES = 16

export function keepsChanging(): TallystickError {
  return new TallystickError('CONFLICT', 'Another process keeps changing a file. Stop it, and recover again.')
}

export interface RecoveredPacks {
  /** The packs whose entries cannot be restored. */
  readonly unusable: ReadonlyMap<string, Gone>
  readonly stamps: ReadonlyMap<string, number>
  /** How many packs have a manifest that is listed and that no store gave. */
  readonly unreadable: number
}

/**
 * Puts every pack that survives in the catalog, and stages what they hold. They are marked as not indexed, so gc leaves
 * them alone until each name's history has been decided.
 */
export async function restorePacks(
  recovery: Recovery,
  byPack: ReadonlyMap<string, Sighting[]>,
  staging: Staging,
): Promise<RecoveredPacks> {
  const { catalog, keys } = recovery.context
  const unusable = new Map<string, Gone>()
  const stamps = new Map<string, number>()
  let unreadable = 0
  const restore = async (id: string, state: FileState | undefined): Promise<Restoration[]> => {
    const [[found], [record]] = [byPack.get(id) ?? [], state?.revisions ?? []]
    const sighting = record ? { ...record, record, holders: found?.holders ?? [] } : found
    if (!sighting) return []
    stamps.set(id, sighting.stamp)
    if (state && !record && (await catalog.history.knows(sighting))) {
      // The catalog has retired it, but its entries may be needed to see that a history has forked.
      const records = await readRecords(recovery, sighting)
      if (typeof records !== 'boolean' && records.pack) await staging.add(id, records.pack.contents)
      unusable.set(id, 'retired')
      return []
    }
    const loaded = await load(recovery, sighting)
    if (!loaded.pack) {
      // Otherwise gc has erased it elsewhere, or it was never acknowledged. Any rows of it are kept as unexplained.
      if (!lacksQuorum(recovery, sighting)) unreadable++
      return []
    }
    const { revision, contents, sealedContents: sealed } = loaded.pack
    await staging.add(id, contents)
    if ('forGood' in loaded) {
      unusable.set(id, loaded.forGood ? 'for good' : 'for now')
      return []
    }
    const head = { id, name: revision.name, version: PACK_VERSION, stamp: revision.stamp, size: sizeOf(revision) }
    const floor = { prunedVersion: 0, prunedStamp: 0 }
    const rows = { revisions: [recordOf(recovery, loaded)], pages: [], contents: { sealed, total: totalOf(contents) } }
    return [{ ...floor, ...rows, head, serial: state?.serial ?? 0 }]
  }
  // In the order of their commits, the names of a folder come mostly in order too, which is faster to index.
  const stampOf = (id: string): number => byPack.get(id)?.[0]?.stamp ?? 0
  const ids = [...byPack.keys()].sort((a, b) => stampOf(a) - stampOf(b))
  for (let retries = 0; ids.length > 0; ) {
    const some = ids.splice(0, PACKS_AT_ONCE)
    const states = new Map((await catalog.files(some)).map((state) => [state.id, state]))
    const restored = await catalog.history.restore(
      await collect(mapAhead(some, 8, (id) => restore(id, states.get(id)))),
    )
    // Another process has retired or recovered these meanwhile.
    const again = some.filter((_, index) => !restored[index])
    retries = again.length > 0 ? retries + 1 : 0
    if (retries === MAX_PASSES) throw keepsChanging()
    ids.unshift(...again)
  }
  await catalog.packs.discard((entry) => isAuthentic(keys, entry))
  return { unusable, stamps, unreadable }
}
