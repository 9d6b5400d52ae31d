// gc's part in snapshots: it frees the chunks that none needs. It decides without a lock, adds new packs, and only then
// retires the old ones, in a transaction that checks that its reasons still hold.

import { at } from '../common/check.js'
import { codeOf, messageOf } from '../common/errors.js'
import { sumOf } from '../common/numbers.js'
import type { Pruned } from '../vault/gc/gc.js'
import type { Shelf, ShelvedPack } from '../vault/shelf/shelf.js'
import { idsOf, isObstacle, sharesIn, spareUnindexed } from './needs.js'
import { requireSnapshots, type Snapshot } from './record.js'
import { type IndexedPack, Repository } from './repository.js'

/** Once there are this many packs of one kind that are under a quarter full, they are merged. */
const MANY_SMALL = 16
const BUSY: Pruned = {
  packs: 0,
  postponed: 'A backup, a restore or another gc is at work on them. The next gc frees what is forgotten.',
}
const LAST_COPIES =
  'Some of their bytes are stored twice, and the newer copy cannot be read, so the older was kept. ' +
  'Run "tallystick repair", and then gc again.'

/** The numbers of the packs to rewrite, so that at most `maxUnused` of all that stays is unused. The emptiest go first. */
export function packsToRewrite(
  packs: readonly IndexedPack[],
  shares: readonly number[],
  maxUnused: number,
  packBytes: number,
): number[] {
  const inUse = packs
    .map((pack, number) => ({
      ...pack,
      number,
      share: at(shares, number),
      unused: pack.size * (1 - at(shares, number)),
    }))
    .filter(({ share }) => share > 0)
  const chosen = new Set<number>()
  let [size, unused] = [sumOf(inUse, 'size'), sumOf(inUse, 'unused')]
  for (const pack of inUse.filter(({ share }) => share < 1).sort((a, b) => a.share - b.share)) {
    if (maxUnused > 0 && unused <= maxUnused * size) break
    chosen.add(pack.number)
    size -= pack.unused
    unused -= pack.unused
  }
  for (const kind of [false, true]) {
    const small = inUse.filter((pack) => pack.sound && pack.listings === kind && pack.size < packBytes / 4)
    if (small.length >= MANY_SMALL) for (const { number } of small) chosen.add(number)
  }
  return [...chosen].sort((a, b) => a - b)
}

/** Retires the `spare` packs, and gives their number, or `undefined` if another call has got in between. */
async function retire(
  shelf: Shelf,
  { packs, added }: Repository,
  snapshots: readonly Snapshot[],
  needed: readonly ShelvedPack[],
  spare: readonly ShelvedPack[],
): Promise<number | undefined> {
  // A needed pack that is not sound may have lost a chunk whose last good copy is in another such pack.
  const mayNeedMore = needed.some(({ sound }) => !sound)
  const indexed = new Set(idsOf(packs))
  const going = idsOf(spare.filter(({ id, sound, aside }) => !mayNeedMore || ((sound || aside) && indexed.has(id))))
  if (going.length === 0) return 0
  const staying = [...idsOf(needed), ...added.ids]
  return (await shelf.prune({ going, staying, snapshots: idsOf(snapshots) })) ? going.length : undefined
}

async function pruneWith(
  shelf: Shelf,
  repository: Repository,
  snapshots: readonly Snapshot[],
  maxUnused: number,
): Promise<Pruned> {
  const shares = await sharesIn(repository, snapshots)
  // With a store away, a pack may be unreadable only for now, and hold the last good copy of a chunk.
  const mayDropUnindexed = repository.unindexed.length > 0 && (await shelf.hasEveryStore())
  const unindexed = mayDropUnindexed ? await spareUnindexed(repository, snapshots) : []
  const { packs } = repository
  const rewritten = new Set(packsToRewrite(packs, shares, maxUnused, shelf.packBytes))
  const spare = [...packs.keys()].filter((number) => shares[number] === 0 || rewritten.has(number))
  const irreplaceable = new Set(await repository.run({}, (store) => store.withLastCopies(spare)))
  for (const number of irreplaceable) rewritten.delete(number)
  let problem = irreplaceable.size > 0 ? LAST_COPIES : undefined
  try {
    const stuck =
      rewritten.size > 0
        ? await repository.run({ packs: 'store everywhere' }, (store) => store.moveOut([...rewritten]))
        : []
    for (const number of stuck) rewritten.delete(number)
    if (stuck.length > 0)
      problem = 'Some of their packs have lost bytes that a snapshot needs, and were left as they are.'
  } catch (error) {
    if (!isObstacle(error) || codeOf(error) === 'CONFLICT') throw error
    // Packs that are wholly unused can still go, which makes room on full stores.
    problem = messageOf(error)
    rewritten.clear()
  }
  const goes = (_: unknown, number: number): boolean =>
    (shares[number] === 0 && !irreplaceable.has(number)) || rewritten.has(number)
  const needed = packs.filter((pack, number) => !goes(pack, number))
  const neglected = needed.filter(({ aside }) => aside)
  await shelf.takeBack(neglected)
  await shelf.repair(neglected)
  const retired = await retire(shelf, repository, snapshots, needed, [...packs.filter(goes), ...unindexed])
  if (retired === undefined) return BUSY
  await shelf.keepCached(new Set([...idsOf(needed), ...repository.added.ids, ...idsOf(snapshots)]))
  return { packs: retired, problem }
}

/** Whether any of these snapshots or packs has gone. */
async function hasAnyGone(shelf: Shelf, ids: readonly string[]): Promise<boolean> {
  const present = new Set([...(await shelf.snapshotIds()), ...idsOf(await shelf.packs())])
  return ids.some((id) => !present.has(id))
}

export async function prune(shelf: Shelf, maxUnused: number): Promise<Pruned> {
  const seen = idsOf(await shelf.packs())
  if (seen.length === 0) return { packs: 0 }
  if (await shelf.isBusy()) return BUSY
  shelf.doubtCatalog()
  try {
    // Before the packs are listed, so that the list has all that these need. A later snapshot stops the transaction.
    const snapshots = await requireSnapshots(shelf)
    for (const { id } of snapshots) seen.push(id)
    return await Repository.with(shelf, (repository) => pruneWith(shelf, repository, snapshots, maxUnused))
  } catch (error) {
    if (!isObstacle(error)) throw error
    // What seems lost may be what another gc has rightly freed.
    if (codeOf(error) === 'CONFLICT' || (await hasAnyGone(shelf, seen))) return BUSY
    return {
      packs: 0,
      problem: `Nothing of them was freed, since what one of them needs is not known. ${messageOf(error)}`,
    }
  }
}
