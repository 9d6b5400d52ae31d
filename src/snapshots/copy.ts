// Copies snapshots into a vault with another key. Chunks keep their bounds and get new ids, so every listing is made anew.
import { codeOf } from '../common/errors.js'
import type { CopyTally } from '../vault/copy/tally.js'
import type { Shelf } from '../vault/shelf/shelf.js'
import { encodeSnapshot, loadSnapshots, requireSnapshots, type Snapshot, seriesOf } from './record.js'
import { Repository } from './repository.js'

/** Threads beyond the cores, since each spends time waiting for the stores. */
const SPARE_THREADS = 2

/** The last snapshot of each series that both vaults have. They show which chunks need not even be read. */
async function pairsIn(target: Shelf, shared: readonly Snapshot[]): Promise<[Snapshot, Snapshot][]> {
  const latest = [...new Map(shared.map((snapshot) => [seriesOf(snapshot), snapshot])).values()]
  const { snapshots } = await loadSnapshots(
    target,
    latest.map(({ id }) => id),
  )
  return snapshots.flatMap((copy) =>
    latest.filter(({ id }) => id === copy.id).map((original): [Snapshot, Snapshot] => [original, copy]),
  )
}

async function copyOne(
  from: Repository,
  to: Repository,
  target: Shelf,
  snapshot: Snapshot,
  tally: CopyTally,
): Promise<void> {
  let counted = to.progress
  const onProgress = ({ done }: { done: number }): void => {
    tally.advance(done - counted)
    counted = done
  }
  from.loss = undefined
  try {
    const top = await from.run({}, (source) =>
      to.run({ packs: 'store', onProgress }, (store) => store.copy(source, snapshot.top)),
    )
    const record = encodeSnapshot({ ...snapshot, top })
    tally.faults.add(...(await target.commit(snapshot.id, record)))
    await target.cache(snapshot.id, snapshot.id, record)
    tally.addedBytes += record.length
    tally.snapshots++
  } catch (error) {
    // Another copy may have got there first.
    if (codeOf(error) === 'ALREADY_EXISTS') tally.existing++
    else tally.failWith(snapshot.id, codeOf(error) === 'DATA_LOST' ? (from.loss ?? error) : error)
  }
}

/** Each snapshot keeps its id, and is committed as a backup is: whole, once its packs are durable. */
export async function copySnapshots(source: Shelf, target: Shelf, tally: CopyTally): Promise<void> {
  await source.hold()
  const there = new Set(await target.snapshotIds())
  const { snapshots, unreadable, code } = await loadSnapshots(source)
  const lost = unreadable.filter((id) => !there.has(id))
  if (lost.length > 0 && code === 'TOO_FEW_STORES') await requireSnapshots(source, lost)
  for (const id of lost) tally.fail(id, 'the stores cannot give its record', true)
  const missing = snapshots.filter(({ id }) => !there.has(id))
  tally.existing += snapshots.length - missing.length + unreadable.length - lost.length
  if (missing.length === 0) return

  await target.hold(...missing.map(({ id }) => id))
  const pairs = await pairsIn(
    target,
    snapshots.filter(({ id }) => there.has(id)),
  )
  const copyAll = async (from: Repository, to: Repository): Promise<void> => {
    for (const [original, copy] of pairs)
      await from.run({}, (source) => to.run({}, (store) => store.recall(source, original.top, copy.top)))
    for (const snapshot of missing) await copyOne(from, to, target, snapshot, tally)
    tally.addedBytes += to.added.bytes
    tally.faults.add(...to.added.faults.list())
  }
  await Repository.with(source, (from) => Repository.with(target, (to) => copyAll(from, to), SPARE_THREADS))
}
