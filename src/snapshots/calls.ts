// What `Vault` calls. Each call gets a shelf of its own.

import { TallystickError } from '../common/errors.js'
import { lostChunks, SNAPSHOTS_NAME } from '../vault/audit/chunk-packs.js'
import type { AuditReport } from '../vault/audit/report.js'
import { copyFiles } from '../vault/copy/files.js'
import type { CopyOptions, CopyReport } from '../vault/copy/tally.js'
import { CopyTally } from '../vault/copy/tally.js'
import type { Context } from '../vault/folder/open.js'
import type { RecoverReport } from '../vault/recover/rebuild.js'
import type { RepairReport } from '../vault/repair/repair.js'
import type { FetchOptions } from '../vault/rows/fetch.js'
import { Shelf, withShelf } from '../vault/shelf/shelf.js'
import { copySnapshots } from './copy.js'
import { setAsideLeftovers } from './leftovers.js'
import { harmedPaths } from './losses.js'

export { withShelf } from '../vault/shelf/shelf.js'
export { backup } from './backup.js'
export { diff, listSnapshot, readIn, statIn } from './browse.js'
export { forget } from './forget.js'
export { prune } from './prune.js'
export { infoOf, requireSnapshots } from './record.js'
export { restore } from './restore.js'

/** The paths of each snapshot that a report names. */
const MAX_NAMED = 100

/** `withShelf` for a generator. */
export async function* fromShelf<T>(
  context: Context,
  options: FetchOptions,
  make: (shelf: Shelf) => AsyncGenerator<T>,
): AsyncGenerator<T> {
  const shelf = new Shelf(context, options)
  try {
    yield* make(shelf)
  } finally {
    await shelf.close()
  }
}

/** Copies all that the target lacks of the source's files and snapshots. */
export async function copyVault(source: Context, target: Context, options: CopyOptions): Promise<CopyReport> {
  if (source.keys.vaultId === target.keys.vaultId) {
    throw new TallystickError(
      'INVALID_ARGUMENT',
      'Both are the same vault. Make another with "tallystick --vault NEW init STORE...".',
    )
  }
  const tally = new CopyTally(options)
  const { signal, onFault } = tally
  await withShelf(target, { signal }, async (to) => {
    if ((await target.catalog.driver.refresh()) === 1) {
      throw new TallystickError('UNSUPPORTED_VERSION', 'The other vault has format 1. Upgrade it first.')
    }
    await copyFiles(source, target, tally)
    if ((await source.catalog.driver.refresh()) === 2)
      await withShelf(source, { signal, onFault }, (from) => copySnapshots(from, to, tally))
  })
  return tally.report()
}

/** Adds to a report the paths that lost bytes of the snapshots' packs have harmed. */
export async function withHarmedPaths<Report extends AuditReport | RepairReport>(
  context: Context,
  report: Report,
  signal?: AbortSignal,
): Promise<Report> {
  const lost = lostChunks.get(report)
  const whole = report.files.find(({ name, version }) => name === SNAPSHOTS_NAME && version === 0)
  if (!lost || !whole) return report
  const harmed = await withShelf(context, { signal }, (shelf) => harmedPaths(shelf, lost, MAX_NAMED))
  return {
    ...report,
    files: [...report.files, ...harmed.map(({ snapshot, path, lost }) => ({ ...whole, snapshot, name: path, lost }))],
  }
}

/** Indexes the packs of a vault that has just been recovered, and reports the snapshots whose chunks are not all there. */
export async function withSnapshotsChecked(
  context: Context,
  report: RecoverReport,
  signal?: AbortSignal,
): Promise<RecoverReport> {
  await withShelf(context, { signal }, setAsideLeftovers)
  const harmed = await withShelf(context, { signal }, (shelf) => harmedPaths(shelf, new Map(), 1))
  const incompleteSnapshots = [...new Set(harmed.map(({ snapshot }) => snapshot))]
  const snapshots = (await context.catalog.shelved.snapshotIds()).length
  return { ...report, ok: report.ok && incompleteSnapshots.length === 0, snapshots, incompleteSnapshots }
}
