import { resolve } from 'node:path'
import { codeOf, messageOf, TallystickError, throwIfAborted } from '../common/errors.js'
import { alreadyExists, folderPrefix } from '../common/file-names.js'
import { plural, quote } from '../common/text.js'
import type { CallOptions, FileInfo, FolderInfo, Vault } from '../index.js'
import { Faults } from '../stores/faults.js'
import { isUrl } from '../stores/store.js'
import { readWalkedFile, type WholeFile, withWalkedFile } from './input.js'
import { JsonList } from './long-json.js'
import { Cursor } from './lookup.js'
import { concludeWrites } from './report.js'
import type { Session } from './session.js'
import { formatSize } from './sizes.js'
import { isSame, noteIfEmptied, type PutFlags, putInput, type Stored } from './stored.js'
import { type Found, type FoundFile, walk } from './walk.js'
import { SMALL_BYTES, type Task, Waves } from './waves.js'

const ENTRIES_IN_A_TURN = 1024
const EMPTY_FOLDER: WholeFile = { bytes: new Uint8Array(), attributes: {}, changed: false }

/** The vault's message about a limit, such as that on a name's length, does not say which of many files is over it. */
function naming(name: string, cause: unknown): unknown {
  if (codeOf(cause) !== 'LIMIT_EXCEEDED') return cause
  return new TallystickError('LIMIT_EXCEEDED', `${quote(name)} cannot be stored. ${messageOf(cause)}`, { cause })
}

/** One run of `put` on a folder. */
class FolderPut {
  readonly files: JsonList<Stored>
  readonly skipped: JsonList<{ path: string; reason: string }>
  readonly faults = new Faults()
  size = 0
  /** The files that `--skip-existing` left out. */
  existing = 0
  changed: true | undefined
  readonly #session: Session
  readonly #vault: Vault
  readonly #flags: PutFlags
  readonly #waves: Waves

  constructor(session: Session, vault: Vault, flags: PutFlags, waves: Waves) {
    this.files = new JsonList(session.json)
    this.skipped = new JsonList(session.json)
    this.#session = session
    this.#vault = vault
    this.#flags = flags
    this.#waves = waves
  }

  async gather(prefix: string, entries: Iterable<Found>): Promise<void> {
    const [files, folders] = [new Cursor(this.#vault.list(prefix)), new Cursor(this.#vault.folders(prefix))]
    for (const found of entries) {
      await this.#waves.pause()
      let task: Task | undefined
      if (found.kind === 'file') task = this.#taskForFile(found, await files.find(found.name))
      else if (found.kind === 'folder') task = this.#taskForFolder(found, await folders.find(found.name))
      else if (found.kind === 'failed') this.#waves.fail(found.name, found.error)
      else {
        this.#session.warn(`${quote(found.path)} is left out: ${found.reason}.`)
        this.skipped.push({ path: found.path, reason: found.reason })
      }
      if (task) await this.#waves.add(task)
    }
  }

  #taskForFolder({ name, mode, modifiedMs }: FolderInfo, before: FolderInfo | undefined): Task | undefined {
    if (before && before.mode === mode && before.modifiedMs === modifiedMs) return undefined
    const run = (options: CallOptions): Promise<unknown> =>
      this.#vault.setFolder(name, { mode, modifiedMs }, options).catch((error) => {
        // Whatever is in a folder whose name is too long fails too, and is reported.
        if (codeOf(error) !== 'LIMIT_EXCEEDED') throw error
      })
    return { name, size: 0, run }
  }

  #taskForFile(file: FoundFile, before: FileInfo | undefined): Task | undefined {
    const { name, path, size } = file
    const { force: overwrite, public: isPublic, skipExisting } = this.#flags
    if (skipExisting && before && (path === undefined ? before.size === 0 : isSame(before, file))) {
      this.existing++
      this.#waves.advance(size)
      return undefined
    }
    const record = (storing: Promise<Stored>): Promise<void> =>
      storing.then(
        (stored) => this.#record(noteIfEmptied(this.#session, stored, before?.size)),
        (error) => Promise.reject(naming(name, error)),
      )
    let whole: WholeFile | undefined
    try {
      if (before && !overwrite) throw alreadyExists(name)
      if (size < SMALL_BYTES) whole = path === undefined ? EMPTY_FOLDER : readWalkedFile(this.#session, path, size)
    } catch (error) {
      this.#waves.fail(name, error)
      return undefined
    }
    if (!whole) {
      const run = (call: CallOptions): Promise<void> =>
        record(
          withWalkedFile(this.#session, path ?? '', (input) =>
            putInput(this.#vault, name, input, { ...call, overwrite, public: isPublic }),
          ),
        )
      return { name, size, streamed: true, run }
    }
    const {
      bytes,
      attributes: { mode, modifiedMs },
      changed,
    } = whole
    const run = ({ signal }: CallOptions): Promise<void> => {
      const storing = this.#vault.put(name, bytes, { signal, overwrite, public: isPublic, mode, modifiedMs })
      return record(changed ? storing.then((stored) => ({ ...stored, changed })) : storing)
    }
    return { name, size: bytes.length, run }
  }

  #record(stored: Stored): void {
    this.files.push(stored)
    this.faults.add(...stored.faults)
    this.size += stored.size
    this.changed ??= stored.changed
  }
}

/** Walks ahead to add up the sizes, and to refuse the folder before anything is stored if a name is among `taken`. */
async function lookAhead(
  session: Session,
  entries: Iterable<Found>,
  taken: Cursor<FileInfo> | undefined,
): Promise<number> {
  let [total, count] = [0, 0]
  for (const found of entries) {
    if (++count % ENTRIES_IN_A_TURN === 0) await new Promise(setImmediate)
    throwIfAborted(session.signal)
    if (found.kind !== 'file') continue
    if (taken && (await taken.find(found.name))) throw alreadyExists(found.name)
    total += found.size
  }
  return total
}

export async function putFolder(
  session: Session,
  vault: Vault,
  path: string,
  name: string,
  flags: PutFlags,
): Promise<number> {
  const prefix = folderPrefix(name)
  const stores = (await vault.locations()).flatMap((saved) =>
    saved === null || isUrl(saved) ? [] : resolve(vault.folder, saved),
  )
  const entries = (): Iterable<Found> => walk(path, prefix, [vault.folder, ...stores])
  const listing = new Cursor(vault.list(prefix))
  const taken = flags.force || flags.skipExisting || (await listing.isSpent()) ? undefined : listing
  const total = taken || session.showsProgress ? await lookAhead(session, entries(), taken) : undefined

  const waves = new Waves(session, { total, unit: 'bytes' })
  const put = new FolderPut(session, vault, flags, waves)
  await waves.run(() => put.gather(prefix, entries()))

  const { files, skipped, size, changed } = put
  const { failures, failedFolders } = waves
  const degraded = put.faults.list().length > 0
  const existing = flags.skipExisting ? put.existing : undefined
  const counts = Object.entries({ file: failures.length - failedFolders, folder: failedFolders })
  const missing = counts.flatMap(([noun, count]) => (count > 0 ? plural(count, noun) : []))
  await session.printLong(
    { ok: !degraded && failures.length === 0, name, size, degraded, changed, existing, files, skipped, failures },
    () => [
      `Stored ${plural(files.length, 'file')} under ${quote(prefix)}: ${formatSize(size)}.`,
      ...(existing ? [`Left out ${plural(existing, 'file')} that the vault already has.`] : []),
      ...(failures.length > 0 ? [`${missing.join(' and ')} could NOT be stored.`] : []),
    ],
  )
  const written = concludeWrites(session, put.faults.list())
  return failures.length > 0 ? waves.exitCode : written
}
