// No manifest says that a pack of chunks was erased, so `recover` takes up one that an old catalog, an absent store or
// an interrupted gc has kept a part of. Honest stores would be blamed for lacking the rest, and a backup could reuse
// chunks that no repair has covered.
import { codeOf } from '../common/errors.js'
import type { Shelf } from '../vault/shelf/shelf.js'
import { idsOf, isObstacle, sharesIn, spareUnindexed } from './needs.js'
import { requireSnapshots, type Snapshot } from './record.js'
import { Repository } from './repository.js'

async function sortPacks(shelf: Shelf, repository: Repository, snapshots: readonly Snapshot[]): Promise<void> {
  const { packs, unindexed } = repository
  const shares = await sharesIn(repository, snapshots)
  const unused = [...packs.keys()].filter((number) => shares[number] === 0)
  const irreplaceable = new Set(await repository.run({}, (store) => store.withLastCopies(unused)))
  const spare = new Set([
    ...packs.filter((_, number) => shares[number] === 0 && !irreplaceable.has(number)),
    ...(await spareUnindexed(repository, snapshots)),
  ])
  const needed = [...packs, ...unindexed].filter((pack) => !spare.has(pack))
  await shelf.takeBack(needed)
  const going = idsOf([...spare].filter(({ aside }) => !aside))
  if (going.length > 0) await shelf.setAside({ going, staying: idsOf(needed), snapshots: idsOf(snapshots) })
}

/** Sets aside the packs that no snapshot needs, for gc to decide on, and takes back those that one does. */
export async function setAsideLeftovers(shelf: Shelf): Promise<void> {
  const packs = await shelf.packs()
  if (packs.length === 0) return
  try {
    const snapshots = await requireSnapshots(shelf)
    await Repository.with(shelf, (repository) => sortPacks(shelf, repository, snapshots))
  } catch (error) {
    // Right after a recovery, a catalog seems old only because of a manifest that cannot be read.
    if (!isObstacle(error) && codeOf(error) !== 'CATALOG_STALE') throw error
    // A snapshot that cannot be read might need any pack.
    await shelf.takeBack(packs)
  }
}
