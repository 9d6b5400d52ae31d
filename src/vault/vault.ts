import { join } from 'node:path'
import { Readable } from 'node:stream'
import { type CallOptions, ignore } from '../common/async.js'
import { invalid } from '../common/check.js'
import { asTallystickError, TallystickError } from '../common/errors.js'
import type { Source } from '../common/source.js'
import type { BackupOptions, BackupReport } from '../snapshots/backup.js'
import type { SnapshotDiff } from '../snapshots/browse.js'
import * as snapshots from '../snapshots/calls.js'
import type { ForgetOptions, ForgetReport } from '../snapshots/forget.js'
import type { SnapshotInfo } from '../snapshots/record.js'
import type { RestoreOptions, RestoreReport } from '../snapshots/restore.js'
import type { Store } from '../stores/store.js'
import { audit } from './audit/audit.js'
import type { AuditOptions, AuditReport } from './audit/report.js'
import { status, type VaultStatus } from './audit/status.js'
import { checkOptions, follow, withOptions } from './call-options.js'
import type { CopyOptions, CopyReport } from './copy/tally.js'
import { type DepositReport, depositKey, type PassphraseOptions } from './deposit/deposit.js'
import { append, cut, type EditOptions, insert, update, zero } from './files/edit.js'
import type { FolderInfo } from './files/folders.js'
import { listFolders, setFolder } from './files/folders.js'
import { type IssuedTicket, type TicketOptions, ticket } from './files/issue-ticket.js'
import { type PutOptions, put, type RemoveResult, remove } from './files/put.js'
import { type ChunkOptions, get, joinChunks, type ReadOptions, readChunks, slicesOf } from './files/read.js'
import { type CreateOptions, createVault, type OpenOptions } from './folder/create.js'
import { lockKey, unlockKey } from './folder/lock.js'
import { type Context, closeContext, openContext, requireWritable } from './folder/open.js'
import { KEY_FILE } from './format/settings.js'
import { type GcOptions, type GcReport, gc } from './gc/gc.js'
import { type FileInfo, versionInfo } from './records/file-info.js'
import { list, stat, versions } from './records/listing.js'
import type { RecoverReport } from './recover/rebuild.js'
import { type RecoverOptions, recover } from './recover/recover.js'
import { type RepairOptions, type RepairReport, repair } from './repair/repair.js'
import { replace } from './repair/replace.js'
import { type UpgradeReport, upgrade } from './repair/upgrade.js'
import type { Shelf } from './shelf/shelf.js'
import { type WatchOptions, type WatchResult, watch } from './watch.js'
import type { WriteResult } from './write/change.js'

function closed(): TallystickError {
  return new TallystickError('CLOSED', 'The vault is closed. Open it again with Vault.open.')
}

/** Files spread over n stores, of which any m restore them. Any number of processes may have one vault open. */
export class Vault {
  readonly #context: Context
  readonly #calls = new Set<Promise<unknown>>()
  readonly #streams = new Set<Readable>()
  readonly #watches = new Set<AbortController>()
  /** For each unfinished `chunks` or `list`, the way to end it. */
  readonly #reads = new Set<() => Promise<unknown>>()
  #closing: Promise<void> | undefined

  private constructor(context: Context) {
    this.#context = context
  }

  /** Makes a vault in `folder`, with a new key in its file `key`, and opens it. */
  static async create(folder: string, options: CreateOptions = {}): Promise<Vault> {
    await createVault(folder, checkOptions(options)).catch(asTallystickError)
    return Vault.open(folder, options)
  }

  static async open(folder: string, options: OpenOptions = {}): Promise<Vault> {
    return new Vault(await openContext(folder, checkOptions(options)).catch(asTallystickError))
  }

  /** Rebuilds a lost, damaged or outdated vault folder from its key, or the passphrase of its deposit, and any m stores. Then `Vault.open` opens it. */
  static async recover(folder: string, options: RecoverOptions): Promise<RecoverReport> {
    return withOptions(options, (own) =>
      recover(folder, own, (context, report) => snapshots.withSnapshotsChecked(context, report, own.signal)),
    ).catch(asTallystickError)
  }

  get folder(): string {
    return this.#context.folder
  }

  /** The file without which nothing can be restored. */
  get keyFile(): string {
    return join(this.folder, KEY_FILE)
  }

  /** How many stores may be lost. */
  get parity(): number {
    return this.#context.geometry.parityColumns
  }

  /** Each column's location as saved, with its options, or `null` for none. A relative path starts at `folder`. */
  locations(): Promise<(string | null)[]> {
    return this.#call({}, async ({ stores }) => [...(await stores.refresh()).stores])
  }

  /** When the file that has waited longest was audited: 0 if never, and `undefined` if there are no files. */
  oldestAuditMs(): Promise<number | undefined> {
    return this.#call({}, ({ catalog }) => catalog.health.oldestAudit())
  }

  put(name: string, data: Source, options?: PutOptions): Promise<WriteResult> {
    return this.#change(options, (context, own) => put(context, name, data, own))
  }

  /** Up to 4 GiB at once. `stream` has no limit. */
  get(name: string, options?: ReadOptions): Promise<Uint8Array> {
    return this.#call(options, (context, own) =>
      own.snapshot === undefined ? get(context, name, own) : joinChunks((onStart) => this.#read(name, own, onStart)),
    )
  }

  /** Every byte that it gives is authentic. If the rest cannot be restored, it ends with an error. */
  stream(name: string, options?: ReadOptions): Readable {
    const stop = new AbortController()
    const stream = Readable.from(this.#copies(name, options, stop), { objectMode: false })
    const destroy = stream._destroy.bind(stream)
    // The generator can only be ended between chunks, so whatever it waits for is aborted first.
    stream._destroy = (error, callback) => {
      stop.abort()
      destroy(error, callback)
    }
    this.#streams.add(stream)
    return stream.once('close', () => this.#streams.delete(stream))
  }

  /** Like `stream`, but with no copying: a chunk is valid only until the next is asked for. */
  async *chunks(name: string, options?: ChunkOptions): AsyncGenerator<Uint8Array, void, undefined> {
    if (this.#closing) throw closed()
    const { signal, onStart } = checkOptions(options)
    const stop = new AbortController()
    const unfollow = follow(signal, stop)
    const chunks = this.#read(name, { ...options, signal: stop.signal }, (file) => onStart?.(file))
    const end = (): Promise<unknown> => {
      stop.abort()
      return chunks.return(undefined)
    }
    this.#reads.add(end)
    try {
      yield* chunks
      // A read that `close` has ended must not look like a whole file.
      if (this.#closing) throw closed()
    } catch (error) {
      throw this.#closing ? closed() : error
    } finally {
      this.#reads.delete(end)
      unfollow()
    }
  }

  /** Overwrites from `offset`, and grows the file if the data runs past its end. */
  update(name: string, offset: number, data: Source, options?: EditOptions): Promise<WriteResult> {
    return this.#change(options, (context, own) => update(context, name, offset, data, own))
  }

  append(name: string, data: Source, options?: EditOptions): Promise<WriteResult> {
    return this.#change(options, (context, own) => append(context, name, data, own))
  }

  insert(name: string, offset: number, data: Source, options?: EditOptions): Promise<WriteResult> {
    return this.#change(options, (context, own) => insert(context, name, offset, data, own))
  }

  /** Takes a range out, so that the bytes after it move up. */
  cut(name: string, offset: number, length: number, options?: EditOptions): Promise<WriteResult> {
    return this.#change(options, (context, own) => cut(context, name, offset, length, own))
  }

  zero(name: string, offset: number, length: number, options?: EditOptions): Promise<WriteResult> {
    return this.#change(options, (context, own) => zero(context, name, offset, length, own))
  }

  /** Removes every version of a file. `gc` frees the space. */
  remove(name: string, options?: CallOptions): Promise<RemoveResult> {
    return this.#change(options, (context, own) => remove(context, name, own))
  }

  /** The files whose names begin with `prefix`, in the order of their UTF-8 bytes. */
  list(prefix?: string, options?: Pick<ReadOptions, 'snapshot'>): AsyncGenerator<FileInfo, void, undefined> {
    const { snapshot } = checkOptions(options)
    if (snapshot === undefined) return this.#items(list(this.#context, prefix))
    return this.#items(
      snapshots.fromShelf(this.#context, {}, (shelf) => snapshots.listSnapshot(shelf, snapshot, prefix)),
    )
  }

  /** Keeps a folder's mode and time, or with `undefined` forgets them. False if the vault is in format 1, which cannot. */
  setFolder(name: string, attributes: Omit<FolderInfo, 'name'> | undefined, options?: CallOptions): Promise<boolean> {
    return this.#change(options, (context, own) => setFolder(context, name, attributes, own))
  }

  /** What `setFolder` has kept of the folders whose names begin with `prefix`, in the order of `list`. */
  folders(prefix?: string): AsyncGenerator<FolderInfo, void, undefined> {
    return this.#items(listFolders(this.#context, prefix))
  }

  stat(name: string, options?: Pick<ReadOptions, 'snapshot' | 'signal'>): Promise<FileInfo> {
    return this.#call(options, (context, { snapshot, signal }) =>
      snapshot === undefined
        ? stat(context, name)
        : snapshots.withShelf(context, { signal }, (shelf) => snapshots.statIn(shelf, snapshot, name)),
    )
  }

  /** The retained versions, oldest first. */
  versions(name: string): Promise<FileInfo[]> {
    return this.#call({}, (context) => versions(context, name))
  }

  /** Makes a snapshot of files and folders, or with no paths of a command's output. Only what is new is stored. */
  backup(paths: readonly string[], options?: BackupOptions): Promise<BackupReport> {
    return this.#change(options, (context, own) =>
      snapshots.withShelf(context, own, (shelf) => snapshots.backup(shelf, paths, own)),
    )
  }

  /** Oldest first. */
  snapshots(options?: CallOptions): Promise<SnapshotInfo[]> {
    return this.#onShelf(options, async (shelf) => (await snapshots.requireSnapshots(shelf)).map(snapshots.infoOf))
  }

  /** `snapshot` is an id, a unique beginning of one, or `latest`. Paths that cannot be restored are a result. */
  restore(snapshot: string, target: string, options?: RestoreOptions): Promise<RestoreReport> {
    return this.#onShelf(options, (shelf, own) => snapshots.restore(shelf, snapshot, target, own))
  }

  diff(before: string, after: string, options?: CallOptions): Promise<SnapshotDiff> {
    return this.#onShelf(options, (shelf) => snapshots.diff(shelf, before, after))
  }

  /** Drops snapshots, by name or by a policy. `gc` frees the space. */
  forget(options: ForgetOptions): Promise<ForgetReport> {
    return this.#change(options, (context, own) =>
      snapshots.withShelf(context, own, (shelf) => snapshots.forget(shelf, own)),
    )
  }

  /** Damage is a result, not an exception. */
  audit(options?: AuditOptions): Promise<AuditReport> {
    return this.#call(options, async (context, own) =>
      snapshots.withHarmedPaths(context, await audit(context, own), own.signal),
    )
  }

  /** Audits files as they fall due, the longest unchecked first, until its signal aborts or the vault is closed. */
  watch(options?: WatchOptions): Promise<WatchResult> {
    return this.#call(options, async (context, own) => {
      if (own.repair) requireWritable(context)
      const stop = new AbortController()
      const unfollow = follow(own.signal, stop)
      this.#watches.add(stop)
      try {
        return await watch(context, own, stop.signal, (report) =>
          snapshots.withHarmedPaths(context, report, stop.signal),
        )
      } finally {
        this.#watches.delete(stop)
        unfollow()
      }
    })
  }

  /** Text with which anyone can audit a version of a public file, through `verifyTickets`. It holds no key and no name. */
  ticket(name: string, options?: TicketOptions): Promise<string> {
    return this.#call(options, async (context, own) => (await ticket(context, name, own)).text)
  }

  /** The same ticket, with its version, its owner's fingerprint, and warnings of stores that will not pass. */
  issueTicket(name: string, options?: TicketOptions): Promise<IssuedTicket> {
    return this.#call(options, (context, own) => ticket(context, name, own))
  }

  /** Reads everything that the files have on the stores, and rewrites what is wrong with its original bytes. */
  repair(options?: RepairOptions): Promise<RepairReport> {
    return this.#change(options, async (context, own) =>
      snapshots.withHarmedPaths(context, await repair(context, own), own.signal),
    )
  }

  /** Moves a column, named by its number or its store's location, to another store. Resumes if it was interrupted. */
  replace(old: string | number, store: string | Store, options?: CallOptions): Promise<RepairReport> {
    return this.#change(options, async (context, own) =>
      snapshots.withHarmedPaths(context, await replace(context, old, store, own), own.signal),
    )
  }

  /** Frees what no retained version needs, and compacts files and packs. */
  gc(options?: GcOptions): Promise<GcReport> {
    return this.#change(options, (context, own) =>
      gc(context, own, (maxUnused) => snapshots.withShelf(context, own, (shelf) => snapshots.prune(shelf, maxUnused))),
    )
  }

  /** Moves a vault of format 1 to format 2, which has packs. It needs every store. Earlier releases then refuse the vault. */
  upgrade(options?: CallOptions): Promise<UpgradeReport> {
    return this.#change(options, upgrade)
  }

  /** Sends another vault every file, retained version and snapshot that it lacks. This one is not changed. */
  copyTo(other: Vault, options?: CopyOptions): Promise<CopyReport> {
    if (!(other instanceof Vault)) return Promise.reject(invalid('The other vault', 'an open Vault', other))
    return this.#call(options, (source, own) => other.#change({}, (target) => snapshots.copyVault(source, target, own)))
  }

  /** Puts the key on every store under a passphrase, in place of any earlier deposit. A store can try guesses offline. */
  depositKey(options: PassphraseOptions): Promise<DepositReport> {
    return this.#change(options, depositKey)
  }

  /** Puts the key file under a passphrase, which `Vault.open` then needs. */
  lockKey(options: PassphraseOptions): Promise<void> {
    return this.#call(options, lockKey)
  }

  unlockKey(): Promise<void> {
    return this.#call({}, unlockKey)
  }

  /** What the catalog and the stores' markers say. It reads no data. */
  status(options?: CallOptions): Promise<VaultStatus> {
    return this.#call(options, status)
  }

  /** Waits for the calls under way, and ends watches and open streams. Stores that were given as objects stay open. */
  close(): Promise<void> {
    this.#closing ??= (async () => {
      for (const stop of this.#watches) stop.abort()
      const ended = [...this.#streams].map(
        (stream) => new Promise((resolve) => stream.on('error', ignore).once('close', resolve).destroy(closed())),
      )
      await Promise.allSettled([...this.#calls, ...ended, ...[...this.#reads].map((end) => end())])
      await closeContext(this.#context)
    })()
    return this.#closing
  }

  async #call<O extends CallOptions, T>(
    options: O | undefined,
    work: (context: Context, own: O) => Promise<T>,
  ): Promise<T> {
    if (this.#closing) throw closed()
    const call = withOptions(options, (own) => work(this.#context, own))
    this.#calls.add(call)
    try {
      return await call
    } finally {
      this.#calls.delete(call)
    }
  }

  #change<O extends CallOptions, T>(
    options: O | undefined,
    work: (context: Context, own: O) => Promise<T>,
  ): Promise<T> {
    return this.#call(options, async (context, own) => work(requireWritable(context), own))
  }

  #onShelf<O extends CallOptions, T>(options: O | undefined, work: (shelf: Shelf, own: O) => Promise<T>): Promise<T> {
    return this.#call(options, (context, own) => snapshots.withShelf(context, own, (shelf) => work(shelf, own)))
  }

  #read(
    name: string,
    options: ReadOptions,
    onStart?: (file: FileInfo, bytes: number) => void,
  ): AsyncGenerator<Uint8Array> {
    const { snapshot } = options
    const context = this.#context
    if (snapshot !== undefined)
      return snapshots.fromShelf(context, options, (shelf) => snapshots.readIn(shelf, snapshot, name, options, onStart))
    return readChunks(
      context,
      name,
      options,
      onStart && ((version, bytes) => onStart(versionInfo(name, version), bytes)),
    )
  }

  async *#items<T>(pages: AsyncGenerator<readonly T[]>): AsyncGenerator<T, void, undefined> {
    const end = (): Promise<unknown> => pages.return(undefined)
    this.#reads.add(end)
    try {
      for (;;) {
        const page = await this.#call({}, () => pages.next())
        if (page.done) return
        for (const item of page.value) {
          if (this.#closing) throw closed()
          yield item
        }
      }
    } finally {
      await end()
      this.#reads.delete(end)
    }
  }

  /** The reader's buffers are reused, so a stream gives copies. */
  async *#copies(name: string, options: ReadOptions | undefined, stop: AbortController): AsyncGenerator<Buffer> {
    if (this.#closing) throw closed()
    const unfollow = follow(checkOptions(options).signal, stop)
    try {
      const chunks = this.#read(name, { ...options, signal: stop.signal })
      for await (const slice of slicesOf(chunks)) yield Buffer.from(slice)
    } finally {
      unfollow()
    }
  }
}
