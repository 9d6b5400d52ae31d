// Looks inside snapshots without restoring them.
import { ignore } from '../common/async.js'
import { checkInteger, invalid } from '../common/check.js'
import { codeOf, TallystickError } from '../common/errors.js'
import { pastTheEnd } from '../common/file-names.js'
import { quote } from '../common/text.js'
import type { SnapshotItem } from '../kernels/snapshots.js'
import type { ChunkOptions } from '../vault/files/read.js'
import type { FileInfo } from '../vault/records/file-info.js'
import type { Shelf } from '../vault/shelf/shelf.js'
import { resolveSnapshot, type Snapshot } from './record.js'
import { Repository } from './repository.js'

export interface SnapshotDiff {
  /** Paths, in order. A folder's ends in a slash. */
  readonly added: readonly string[]
  readonly removed: readonly string[]
  /** In bytes, mode, owner or attributes, or for anything but a folder in its time. */
  readonly changed: readonly string[]
}

/** Makes an error about a missing path say which. */
export function naming({ id }: Snapshot, path: string): (error: unknown) => never {
  return (error) => {
    if (codeOf(error) !== 'NOT_FOUND') throw error
    throw new TallystickError(
      'NOT_FOUND',
      `Snapshot ${id.slice(0, 8)} has no ${quote(path)}. "tallystick ls --snapshot ${id.slice(0, 8)}" lists it.`,
    )
  }
}

function checkPath(what: string, path: unknown): string {
  if (typeof path === 'string') return path
  throw invalid(what, 'text', path)
}

function infoIn({ timeMs }: Snapshot): (item: SnapshotItem) => FileInfo {
  const storedAt = new Date(timeMs).toISOString()
  return ({ path: name, kind, size, mode, modifiedMs, target }) => {
    const info = { name, size, version: 1, storedAt, mode, modifiedMs }
    return kind === 'link' ? { ...info, type: kind, target } : kind === 'special' ? { ...info, type: kind } : info
  }
}

/** Gives what `produce` emits. An emit waits until the next item is asked for, and fails if none ever will be. */
async function* emitted<T>(produce: (emit: (item: T) => Promise<void>) => Promise<void>): AsyncGenerator<T> {
  type Offer = { readonly item: T; readonly resume: () => void; readonly abandon: (error: unknown) => void }
  const gone = new TallystickError('ABORTED', 'The reader has gone.')
  let [offer, wake, ended, left]: [Offer | undefined, () => void, boolean, boolean] = [undefined, ignore, false, false]
  const producing = produce(
    (item) =>
      new Promise((resume, abandon) => {
        if (left) return abandon(gone)
        offer = { item, resume, abandon }
        wake()
      }),
  ).finally(() => {
    ended = true
    wake()
  })
  producing.catch(ignore)
  const current = (): Offer | undefined => offer
  try {
    for (;;) {
      if (!current() && !ended) await new Promise<void>((resolve) => (wake = resolve))
      const taken = current()
      if (!taken) return await producing
      yield taken.item
      offer = undefined
      taken.resume()
    }
  } finally {
    left = true
    current()?.abandon(gone)
    await producing.catch(ignore)
  }
}

async function withSnapshot<T>(
  shelf: Shelf,
  given: string,
  work: (repository: Repository, snapshot: Snapshot) => Promise<T>,
): Promise<T> {
  await shelf.hold()
  const snapshot = await resolveSnapshot(shelf, given)
  return Repository.with(shelf, (repository) => work(repository, snapshot))
}

/** Pages of what a snapshot has under a prefix. As with files, a folder is listed only if it is empty. */
export function listSnapshot(shelf: Shelf, given: string, prefix = ''): AsyncGenerator<FileInfo[]> {
  return emitted((emit) =>
    withSnapshot(shelf, given, (repository, snapshot) =>
      repository.run({ onItems: (items) => emit(items.map(infoIn(snapshot))) }, (store) =>
        store.list(snapshot.top, checkPath('A prefix', prefix)),
      ),
    ),
  )
}

async function find(repository: Repository, snapshot: Snapshot, name: string): Promise<FileInfo> {
  const finding = repository.run({}, (store) => store.find(snapshot.top, checkPath('A name', name)))
  return infoIn(snapshot)(await finding.catch(naming(snapshot, name)))
}

export function statIn(shelf: Shelf, given: string, name: string): Promise<FileInfo> {
  return withSnapshot(shelf, given, (repository, snapshot) => find(repository, snapshot, name))
}

/** A range of a file in a snapshot. `onStart` also learns how many bytes are coming. */
export function readIn(
  shelf: Shelf,
  given: string,
  name: string,
  options: ChunkOptions,
  onStart?: (file: FileInfo, bytes: number) => void,
): AsyncGenerator<Uint8Array> {
  const { offset = 0, length = Number.MAX_SAFE_INTEGER, version, onProgress } = options
  return emitted((emit) =>
    withSnapshot(shelf, given, async (repository, snapshot) => {
      if (version !== undefined) throw new TallystickError('INVALID_ARGUMENT', 'A file in a snapshot has no versions.')
      const file = await find(repository, snapshot, name)
      if (file.type || name.endsWith('/')) {
        throw new TallystickError(
          'INVALID_ARGUMENT',
          `${quote(name)} is not a regular file. "tallystick restore --include" restores it.`,
        )
      }
      if (checkInteger('offset', offset) > file.size) throw pastTheEnd(name, file.size, `Offset ${offset}`)
      const total = Math.min(checkInteger('length', length), file.size - offset)
      onStart?.(file, total)
      let done = 0
      const onBytes = async (bytes: Uint8Array): Promise<void> => {
        await emit(bytes)
        done += bytes.length
        onProgress?.({ done, total, unit: 'bytes' })
      }
      await repository.run({ onBytes }, (store) => store.read(snapshot.top, name, offset, offset + total))
    }),
  )
}

export async function diff(shelf: Shelf, before: string, after: string): Promise<SnapshotDiff> {
  await shelf.hold()
  const [old, { top }] = [await resolveSnapshot(shelf, before), await resolveSnapshot(shelf, after)]
  return Repository.with(shelf, async (repository) => {
    const [added, removed, changed]: [string[], string[], string[]] = [[], [], []]
    const onItems = (items: readonly SnapshotItem[]): void => {
      for (const { path, kind } of items) (kind === 'added' ? added : kind === 'removed' ? removed : changed).push(path)
    }
    await repository.run({ onItems }, (store) => store.diff(old.top, top))
    return { added, removed, changed }
  })
}
