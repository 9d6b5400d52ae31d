import { randomBytes } from 'node:crypto'
import { resolve } from 'node:path'
import type { CallOptions } from '../common/async.js'
import { invalid } from '../common/check.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import type { StoreReport } from '../stores/faults.js'
import type { Shelf } from '../vault/shelf/shelf.js'
import { naming } from './browse.js'
import { checkFlag, checkTexts } from './options.js'
import { infoOf, resolveSnapshot, type SnapshotInfo } from './record.js'
import { Repository } from './repository.js'

/** Threads beyond the cores, since each spends time waiting for the stores. */
const SPARE_THREADS = 2

export interface RestoreOptions extends CallOptions {
  /** Patterns as in a .gitignore file. Only what they match is restored. */
  readonly include?: readonly string[]
  /** A folder in the snapshot, which is restored as the target. By default, all of the snapshot is. */
  readonly folder?: string
  /** Replaces files that are in the way, unless they are right already. */
  readonly force?: boolean
  /** Leaves files that are in the way as they are. */
  readonly skipExisting?: boolean
  /** Called once for each store that the restore had to work around. */
  readonly onFault?: (fault: StoreReport) => void
}

export interface RestoreReport {
  /** Whether there are no failures. */
  readonly ok: boolean
  readonly snapshot: SnapshotInfo
  /** Everything but folders that was written, and the bytes of that. */
  readonly files: number
  readonly size: number
  /** Those that were there, and were left as they were. */
  readonly kept: number
  /** Paths in the snapshot that are not restored, or not wholly. `lost` is set if the stores are the cause. */
  readonly failures: readonly { readonly path: string; readonly reason: string; readonly lost: boolean }[]
}

export async function restore(
  shelf: Shelf,
  given: string,
  target: string,
  options: RestoreOptions,
): Promise<RestoreReport> {
  const { folder = '', onProgress } = options
  if (typeof target !== 'string' || target === '' || target.includes('\0'))
    throw invalid('The target', 'a folder', target)
  if (typeof folder !== 'string') throw invalid('folder', 'a path in the snapshot', folder)
  const include = checkTexts('include', options.include)
  const [force, skipExisting] = [checkFlag('force', options.force), checkFlag('skipExisting', options.skipExisting)]
  if (force && skipExisting)
    throw new TallystickError('INVALID_ARGUMENT', 'Existing files are either replaced or skipped, not both.')
  await shelf.hold()
  const snapshot = await resolveSnapshot(shelf, given)
  const total = folder === '' && include.length === 0 ? snapshot.size : undefined
  const unique = randomBytes(6).toString('hex')
  const plan = {
    top: snapshot.top,
    folder: folder.replace(/\/+$/, ''),
    target: resolve(target),
    include,
    force,
    skipExisting,
    unique,
  }
  const work = async (repository: Repository): Promise<RestoreReport> => {
    const { files, size, kept, problems } = await repository
      .run({ onProgress: onProgress && ((progress) => onProgress({ ...progress, total })) }, (store) =>
        store.restore(plan),
      )
      .catch(naming(snapshot, folder))
    // That so few stores answer is a different matter from a loss, with other advice.
    const outage =
      codeOf(repository.loss) === 'TOO_FEW_STORES' ? ` for now. ${messageOf(repository.loss).replace(/\.$/, '')}` : ''
    const failures = problems.map(({ path, reason, lost }, index) => ({
      path,
      reason: lost && index === 0 ? reason + outage : reason,
      lost,
    }))
    return { ok: failures.length === 0, snapshot: infoOf(snapshot), files, size, kept, failures }
  }
  return Repository.with(shelf, work, SPARE_THREADS)
}
