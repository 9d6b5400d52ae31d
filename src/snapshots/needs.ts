// Which packs the snapshots need.
import { codeOf, isLoss } from '../common/errors.js'
import type { ShelvedPack } from '../vault/shelf/shelf.js'
import type { Snapshot } from './record.js'
import type { Repository } from './repository.js'

export function isObstacle(error: unknown): boolean {
  return isLoss(error) || ['STORE_FULL', 'CONFLICT', 'MALFORMED'].includes(codeOf(error) ?? '')
}

export function idsOf(things: readonly { readonly id: string }[]): string[] {
  return things.map(({ id }) => id)
}

/** For each indexed pack, the share of it that is needed. Of several copies of a chunk, only the preferred one counts. */
export function sharesIn(repository: Repository, snapshots: readonly Snapshot[]): Promise<number[]> {
  return repository.run({}, (store) => store.mark(snapshots.map(({ top }) => top)))
}

/** The packs whose tables cannot be read, if every chunk that the snapshots need is in some other pack. */
export async function spareUnindexed(repository: Repository, snapshots: readonly Snapshot[]): Promise<ShelvedPack[]> {
  if (repository.unindexed.length === 0) return []
  const tops = snapshots.map(({ top }) => top)
  return (await repository.run({}, (store) => store.harmed(tops, [], 1))).length === 0 ? repository.unindexed : []
}
