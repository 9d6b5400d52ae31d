// Says what lost bytes mean for the snapshots.
import { at } from '../common/check.js'
import type { ByteRange } from '../common/ranges.js'
import type { Shelf } from '../vault/shelf/shelf.js'
import { loadSnapshots } from './record.js'
import { Repository } from './repository.js'

export interface Harmed {
  readonly snapshot: string
  /** A folder's ends in a slash, and stands for all that is in it. */
  readonly path: string
  readonly lost: readonly ByteRange[]
}

/** Up to `limit` paths of each snapshot that need bytes which are in no pack, or only in the `lost` ranges of packs. */
export async function harmedPaths(
  shelf: Shelf,
  lost: ReadonlyMap<string, readonly ByteRange[]>,
  limit: number,
): Promise<Harmed[]> {
  if ((await shelf.snapshotIds()).length === 0) return []
  await shelf.hold()
  const { snapshots, unreadable } = await loadSnapshots(shelf)
  const harmed = await Repository.with(shelf, (repository) => {
    // Nobody has looked at a pack that is set aside, so it does not count as a good copy.
    const ranges = repository.packs.flatMap(({ id, size, aside }, pack) =>
      (aside ? [{ offset: 0, length: size }] : (lost.get(id) ?? [])).map((range) => ({ ...range, pack })),
    )
    return repository.run({}, (store) =>
      store.harmed(
        snapshots.map(({ top }) => top),
        ranges,
        limit,
      ),
    )
  })
  return [
    ...unreadable.map((snapshot) => ({ snapshot, path: '/', lost: [] })),
    ...harmed.map(({ snapshot, path, lost }) => ({
      snapshot: at(snapshots, snapshot).id,
      path,
      lost: lost.map(({ offset, length }) => ({ offset, length })),
    })),
  ]
}
