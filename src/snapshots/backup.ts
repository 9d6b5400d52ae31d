import { randomBytes } from 'node:crypto'
import { hostname } from 'node:os'
import { abortable, type CallOptions } from '../common/async.js'
import { invalid } from '../common/check.js'
import { codeOf, TallystickError } from '../common/errors.js'
import type { StoreReport } from '../stores/faults.js'
import { ID_BYTES } from '../stores/vault-objects.js'
import type { Shelf } from '../vault/shelf/shelf.js'
import { startCommand } from './command.js'
import { checkFlag, checkTexts } from './options.js'
import {
  encodeSnapshot,
  infoOf,
  loadSnapshots,
  MAX_PATHS,
  MAX_TAGS,
  MAX_TEXT_BYTES,
  type Snapshot,
  type SnapshotInfo,
  seriesOf,
} from './record.js'
import { Repository } from './repository.js'
import { type Source, sourceNamed, sourcesAt } from './sources.js'

/** Some disks keep times to two seconds, so a file may change unnoticed for that long after its last known change. */
const CLOCK_TICK_MS = 2000

export interface BackupOptions extends CallOptions {
  /** Patterns as in a .gitignore file. */
  readonly exclude?: readonly string[]
  readonly tags?: readonly string[]
  /** Keeps mount points as empty folders. */
  readonly oneFileSystem?: boolean
  /** Reads the files and says what would be added, but stores nothing. */
  readonly dryRun?: boolean
  /** A program and its arguments, whose output is stored as the file `name`, in the place of any paths. */
  readonly command?: readonly string[]
  readonly name?: string
}

export interface BackupReport {
  /** Whether nothing was skipped and no store missed anything. */
  readonly ok: boolean
  readonly snapshot: SnapshotInfo
  /** What was new, compressed and before parity. */
  readonly addedBytes: number
  /** Compared with the previous snapshot of these paths. */
  readonly newFiles: number
  readonly changedFiles: number
  /** What could not be read, kept changing, or was named and yet excluded. The snapshot has all the rest. */
  readonly skipped: readonly { readonly path: string; readonly reason: string }[]
  /** Whether some stores missed part of it. It is safe on at least m + 1, and `repair` completes it. */
  readonly degraded: boolean
  readonly faults: readonly StoreReport[]
}

async function sourcesOf(
  paths: readonly string[],
  command: readonly string[],
  name: unknown,
): Promise<{ all: Source[]; outermost: Source[] }> {
  if (paths.length > 0 && command.length === 0 && name === undefined) return sourcesAt(paths)
  if (paths.length > 0 || command.length === 0) {
    throw new TallystickError('INVALID_ARGUMENT', 'A backup takes either paths, or a name and a command.')
  }
  if (command[0] === '') throw invalid('A command', "a program's name", '')
  const source = sourceNamed(name)
  return { all: [source], outermost: [source] }
}

/** The snapshot that unchanged files are taken from: the last of this series, or else the last that has one of its paths. */
function parentOf(
  next: Pick<Snapshot, 'host' | 'sources' | 'paths'>,
  snapshots: readonly Snapshot[],
): Snapshot | undefined {
  const [series, sources] = [seriesOf(next), new Set(next.sources)]
  const related = snapshots.filter(
    (each) => each.host === next.host && each.sources.some((source) => sources.has(source)),
  )
  return related.findLast((each) => seriesOf(each) === series) ?? related.at(-1)
}

/** A path that lies in another is reached through that one, so an exclusion can hide it. That must not pass in silence. */
async function leftOut(shelf: Shelf, top: string, inner: readonly Source[]): Promise<BackupReport['skipped']> {
  if (inner.length === 0) return []
  return Repository.with(shelf, async (repository) => {
    const lacks = (path: string): Promise<boolean> =>
      repository
        .run({}, (store) => store.find(top, path))
        .then(
          () => false,
          (error) => codeOf(error) === 'NOT_FOUND' || Promise.reject(error),
        )
    const reason = 'it lies in another of the paths, and is left out of that one'
    const missing = []
    for (const { names, path = '' } of inner)
      if ((await lacks(names.join('/'))) && (await lacks(`${names.join('/')}/`))) missing.push({ path, reason })
    return missing
  })
}

/** Stores the chunks that are new, and then commits the snapshot's record. Until that commit, there is no snapshot. */
export async function backup(shelf: Shelf, paths: readonly string[], options: BackupOptions): Promise<BackupReport> {
  const [exclude, command] = [checkTexts('exclude', options.exclude), checkTexts('command', options.command)]
  const tags = [...new Set(checkTexts('tags', options.tags, MAX_TAGS))]
  for (const tag of tags)
    if (tag === '' || Buffer.byteLength(tag) > MAX_TEXT_BYTES)
      throw invalid('A tag', `1 to ${MAX_TEXT_BYTES} bytes`, tag)
  const [dryRun, oneFileSystem] = [
    checkFlag('dryRun', options.dryRun),
    checkFlag('oneFileSystem', options.oneFileSystem),
  ]
  const { all, outermost } = await sourcesOf(checkTexts('paths', paths, MAX_PATHS), command, options.name)
  await shelf.requireFormat()

  const id = randomBytes(ID_BYTES).toString('hex')
  await (dryRun ? shelf.hold() : shelf.hold(id))
  const timeMs = Math.max(0, Date.now())
  const sources = [...new Set(all.map(({ path, given }) => path ?? given))]
  const head = {
    id,
    timeMs,
    host: hostname(),
    tags,
    sources,
    paths: [...new Set(all.map(({ names }) => names.join('/') || '.'))],
  }
  const parent = parentOf(head, (await loadSnapshots(shelf)).snapshots)
  const plan = {
    sources: outermost,
    exclude,
    ownFolders: await shelf.ownFolders(),
    onlyMountsOf: oneFileSystem ? sources : undefined,
    parent: parent?.top,
    doubtedFromMs: Math.min(parent?.timeMs ?? 0, timeMs) - CLOCK_TICK_MS,
    nowMs: timeMs,
    measure: options.onProgress !== undefined,
  }
  return Repository.with(shelf, async (repository) => {
    const output = command.length > 0 ? startCommand(command) : undefined
    const input = output && (() => abortable(output.read(), shelf.signal))
    const { top, files, size, newFiles, changedFiles, problems } = await repository
      .run(
        { packs: dryRun ? 'discard' : 'store', input, onProgress: options.onProgress, onStop: output?.end },
        (store) => store.backup(plan),
      )
      .finally(() => output?.end())

    const covered = new Set([...outermost, ...problems].map(({ path }) => path))
    const inner = dryRun ? [] : all.filter(({ path }) => !covered.has(path))
    const skipped = [...problems.map(({ path, reason }) => ({ path, reason })), ...(await leftOut(shelf, top, inner))]
    const snapshot = { ...head, top, files, size }
    const record = encodeSnapshot(snapshot)
    const { added } = repository
    if (!dryRun) {
      added.faults.add(...(await shelf.commit(id, record)))
      await shelf.cache(id, id, record)
    }
    const faults = added.faults.list()
    const ok = faults.length + skipped.length === 0
    const addedBytes = added.bytes + record.length
    return {
      ok,
      snapshot: infoOf(snapshot),
      addedBytes,
      newFiles,
      changedFiles,
      skipped,
      degraded: faults.length > 0,
      faults,
    }
  })
}
