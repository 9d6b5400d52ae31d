// gc's part in snapshots: it frees the chunks that none needs. It decides without a lock, adds new packs, and only then
// retires the old ones, in a transaction that checks that its reasons still hold.
import { at } from '../common/check.js'
import { codeOf, messageOf } from '../common/errors.js'
import { sumOf } from '../common/numbers.js'
import type { Pruned } from '../vault/gc/gc.js'
import type { Shelf } from '../vault/shelf/shelf.js'
import { requireSnapshots } from './record.js'
import { type IndexedPack, isLoss, Repository } from './repository.js'

/** Once there are this many packs of one kind that are under a quarter full, they are merged. */
const MANY_SMALL = 16
const BUSY: Pruned = {
  packs: 0,
  postponed: 'A backup, a restore or another gc is at work on them. The next gc frees what is forgotten.',
}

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

function isObstacle(error: unknown): boolean {
  return isLoss(error) || ['STORE_FULL', 'CONFLICT', 'MALFORMED'].includes(codeOf(error) ?? '')
}

async function pruneWith(shelf: Shelf, repository: Repository, maxUnused: number): Promise<Pruned> {
  // After the packs were listed, so that a snapshot which needs one of them is either here or stops the transaction.
  const snapshots = await requireSnapshots(shelf)
  const shares = await repository.run({}, (store) => store.mark(snapshots.map(({ top }) => top)))
  const { packs, unindexed, added } = repository
  const rewritten = new Set(packsToRewrite(packs, shares, maxUnused, shelf.packBytes))
  let problem: string | undefined
  try {
    const stuck =
      rewritten.size > 0
        ? await repository.run({ packs: 'store everywhere' }, (store) => store.moveOut([...rewritten]))
        : []
    for (const number of stuck) rewritten.delete(number)
    if (stuck.length > 0)
      problem = 'Some of their packs have lost bytes that a snapshot needs, and were left as they are.'
  } catch (error) {
    if (!isObstacle(error)) throw error
    // Packs that are wholly unused can still go, which makes room on full stores.
    problem = messageOf(error)
    rewritten.clear()
  }
  const goes = (number: number): boolean => shares[number] === 0 || rewritten.has(number)
  const going = [...packs.filter((_, number) => goes(number)), ...(snapshots.length === 0 ? unindexed : [])].map(
    ({ id }) => id,
  )
  const staying = [...packs.filter((_, number) => !goes(number)).map(({ id }) => id), ...added.ids]
  const ids = snapshots.map(({ id }) => id)
  if (going.length > 0 && !(await shelf.prune({ going, staying, snapshots: ids }))) return BUSY
  await shelf.keepCached(new Set([...staying, ...ids]))
  return { packs: going.length, problem }
}

export async function prune(shelf: Shelf, maxUnused: number): Promise<Pruned> {
  if ((await shelf.packs()).length === 0) return { packs: 0 }
  if (await shelf.isBusy()) return BUSY
  try {
    return await Repository.with(shelf, (repository) => pruneWith(shelf, repository, maxUnused))
  } catch (error) {
    if (!isObstacle(error)) throw error
    if (codeOf(error) === 'CONFLICT') return BUSY
    return {
      packs: 0,
      problem: `Nothing of them was freed, since what one of them needs is not known. ${messageOf(error)}`,
    }
  }
}
