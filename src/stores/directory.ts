import { link, mkdir, open, opendir, readFile, rm, stat, unlink } from 'node:fs/promises'
import { dirname, join, resolve, sep } from 'node:path'
import { ignore, Limiter, mapAhead } from '../common/async.js'
import { checkBytes, checkInteger } from '../common/check.js'
import { codeOf, type ErrorCode, messageOf, TallystickError, throwIfAborted } from '../common/errors.js'
import { makeFolder, moveIntoPlace, syncFolder, writeThenRename } from '../common/files.js'
import { localTroubleIn } from '../common/local-trouble.js'
import type { Owner } from '../common/ownership.js'
import { giveTo, handOver, isRoot, otherOwner, ownershipAdvice } from '../common/ownership.js'
import { createSynced, readBlocks, readRange, syncFolderAtOnce } from '../kernels/disk-io.js'
import { handlesForStore } from './handles.js'
import {
  type BlockReads,
  checkObjectName,
  checkObjectSize,
  checkPrefix,
  type Gathered,
  isObjectName,
  MARKER,
  type Store,
  type StoredObject,
  type StoreOptions,
} from './store.js'
import { isAbandoned, isTemporary, withTemporary } from './temporaries.js'

const MOST_CALLS = 8
/** Half of libuv's threads at most, so that one hung disk cannot stop the others. */
const MAX_CALLS = Math.max(1, Math.min(MOST_CALLS, Math.floor((Number(process.env.UV_THREADPOOL_SIZE) || 4) / 2)))

/** Objects of this size are written by one job of the addon, in place of many. Elsewhere its syncs differ from Node's. */
const IN_ONE_JOB_BYTES = process.platform === 'linux' ? 256 << 10 : Infinity

const ERROR_CODES: Record<string, ErrorCode> = {
  ENOSPC: 'STORE_FULL',
  EDQUOT: 'STORE_FULL',
  EFBIG: 'STORE_FULL',
  EACCES: 'STORE_DENIED',
  EPERM: 'STORE_DENIED',
  EROFS: 'STORE_DENIED',
  EIO: 'STORE_FAULT',
  EISDIR: 'STORE_FAULT',
  EBADMSG: 'STORE_FAULT',
}

function absentIsFine(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT' && codeOf(error) !== 'ENOTDIR') throw error
}

/** An object's file is never changed in place, so a second name for it is as good as a copy. Some disks have no links. */
function linkOrCopy(source: string, path: string): Promise<void> {
  return link(source, path).catch(async (error) => {
    if (!['EPERM', 'ENOTSUP', 'EOPNOTSUPP', 'ENOSYS', 'EMLINK', 'EISDIR'].includes(codeOf(error) ?? '')) throw error
    const bytes = await readFile(source)
    await withTemporary(dirname(path), (temporary) => writeThenRename(temporary, path, bytes))
  })
}

async function createThenRename(temporary: string, path: string, data: Uint8Array): Promise<void> {
  try {
    await createSynced(temporary, data)
    await moveIntoPlace(temporary, path)
  } catch (error) {
    await rm(temporary, { force: true }).catch(ignore)
    throw error
  }
}

/** A store in a local folder: one file for each object. */
export class DirectoryStore implements Store {
  readonly location: string
  readonly #root: string
  readonly #calls = new Limiter(handlesForStore(MAX_CALLS))
  /** Folder syncs that wait for their turn. A write that is already renamed can share one. */
  readonly #queuedSyncs = new Map<string, Promise<void>>()
  /** Folders whose own entries are known to be durable. */
  readonly #durable = new Set<string>()
  /** Who gets what root writes here: the owner of the marker, or before there is one, of the folder. */
  #owner: Owner | undefined

  constructor(path: string) {
    this.location = resolve(path)
    this.#root = join(this.location, sep)
  }

  async write(name: string, data: Uint8Array, options?: StoreOptions): Promise<void> {
    const path = this.#pathOf(name)
    const folder = dirname(path)
    checkObjectSize(data)
    const isLarge = data.length >= IN_ONE_JOB_BYTES
    const write = (): Promise<void> =>
      withTemporary(folder, (temporary) =>
        isLarge && !this.#owner
          ? createThenRename(temporary, path, data)
          : writeThenRename(temporary, path, data, { owner: this.#owner }),
      )
    await this.#call(options, () => this.#inFolderOf(name, write))
    await this.#sync(folder, isLarge ? syncFolderAtOnce : syncFolder)
  }

  /** @internal */
  async receive(name: string, chunks: AsyncIterable<Uint8Array>, options?: StoreOptions): Promise<void> {
    const path = this.#pathOf(name)
    await withTemporary(dirname(path), async (temporary) => {
      const file = await this.#call(options, () => this.#inFolderOf(name, () => open(temporary, 'wx')))
      try {
        await giveTo(this.#owner, file)
        // Each step takes its own turn, so that a slow sender does not hold one.
        for await (const chunk of chunks) await this.#call(options, () => file.writeFile(chunk))
        await this.#call(options, async () => {
          await file.datasync()
          await file.close()
          await moveIntoPlace(temporary, path)
        })
      } catch (error) {
        await file.close().catch(ignore)
        await rm(temporary, { force: true }).catch(ignore)
        throw error
      }
    })
    await this.#sync(dirname(path))
  }

  async read(name: string, offset: number, into: Uint8Array, options?: StoreOptions): Promise<number | undefined> {
    const path = this.#pathOf(name)
    checkInteger('offset', offset)
    checkBytes('into', into)
    const size = await this.#call(options, () => readRange(path, offset, into))
    if (size === 'unreadable') throw new TallystickError('STORE_FAULT', `${path} is unreadable, or not a regular file.`)
    return size === 'missing' ? undefined : size
  }

  async *list(prefix: string, options?: StoreOptions): AsyncIterable<StoredObject> {
    const start = checkPrefix(prefix).slice(0, prefix.lastIndexOf('/') + 1)
    const describe = async (name: string): Promise<StoredObject | undefined> => {
      if (!name.startsWith(prefix) || !isObjectName(name)) return undefined
      const info = await this.#call(options, () => stat(join(this.location, name)).catch(absentIsFine))
      return info?.isFile() ? { name, bytes: info.size } : undefined
    }
    for await (const object of mapAhead(this.#walk(start, prefix), MAX_CALLS, describe)) if (object) yield object
  }

  async delete(name: string, options?: StoreOptions): Promise<void> {
    const path = this.#pathOf(name)
    await this.#call(options, () => unlink(path).catch(absentIsFine))
  }

  /**
   * @internal Gives an object of another store on this disk a name here, durably and without copying its bytes. The
   * name is asked for once more when the bytes are held, and must stay in its folder. False if there is no such object.
   */
  async adopt(nameNow: () => string, from: DirectoryStore, theirs: string): Promise<boolean> {
    const [name, source] = [nameNow(), from.#pathOf(theirs)]
    const folder = dirname(this.#pathOf(name))
    const adopted = await this.#call(undefined, async () => {
      if (!(await stat(source).catch(absentIsFine))?.isFile()) return false
      await withTemporary(folder, async (temporary) => {
        await this.#inFolderOf(name, () => linkOrCopy(source, temporary))
        await moveIntoPlace(temporary, this.#pathOf(nameNow()))
      })
      return true
    })
    if (adopted) await this.#sync(folder)
    return adopted
  }

  /** @internal */
  async persist(folder: string): Promise<void> {
    await this.#sync(folder === '' ? this.location : this.#pathOf(folder))
  }

  /** @internal A read that goes round this store takes no turn here, so it needs threads and handles to spare. */
  fileOf(name: string): string | undefined {
    const hasRoom = MAX_CALLS === MOST_CALLS && handlesForStore(MOST_CALLS) === MOST_CALLS
    return hasRoom && this.read === DirectoryStore.prototype.read ? this.#pathOf(name) : undefined
  }

  /** @internal */
  async gather(reads: readonly BlockReads[], blockBytes: number, options?: StoreOptions): Promise<Gathered> {
    const files = reads.map(({ name, offsets }) => ({ path: this.#pathOf(name), offsets }))
    return this.#call(options, () => readBlocks(files, blockBytes))
  }

  /** @internal */
  async *sweep(options?: StoreOptions): AsyncIterable<void> {
    for await (const name of this.#walk('', '')) {
      yield
      throwIfAborted(options?.signal)
      if (!isTemporary(name)) continue
      const path = join(this.location, name)
      await this.#call(options, async () => {
        const info = await stat(path).catch(ignore)
        if (info && isAbandoned(name, info.mtimeMs)) await rm(path, { force: true })
      })
    }
  }

  #pathOf(name: string): string {
    // A valid name needs no normalizing, which for thousands of sampled objects would take longer than reading them.
    return this.#root + checkObjectName(name).replaceAll('/', sep)
  }

  #call<T>(options: StoreOptions | undefined, task: () => Promise<T>): Promise<T> {
    return this.#calls.run(async () => {
      throwIfAborted(options?.signal)
      return task().catch((error) => Promise.reject(this.#explain(error)))
    })
  }

  #explain(cause: unknown): TallystickError {
    if (cause instanceof TallystickError) return cause
    const path: unknown = codeOf(cause) === 'EACCES' && Reflect.get(Object(cause), 'path')
    const advice = typeof path === 'string' ? ownershipAdvice(path, this.location) : ''
    const code = ERROR_CODES[codeOf(cause) ?? ''] ?? 'STORE_UNREACHABLE'
    return localTroubleIn(cause) ?? new TallystickError(code, messageOf(cause) + (advice && `.${advice}`), { cause })
  }

  #sync(folder: string, syncNow = syncFolder): Promise<void> {
    let sync = this.#queuedSyncs.get(folder)
    if (!sync) {
      // The turn of the event loop lets the entry be set before the task clears it.
      sync = Promise.resolve().then(() =>
        this.#call(undefined, () => {
          this.#queuedSyncs.delete(folder)
          return syncNow(folder)
        }),
      )
      this.#queuedSyncs.set(folder, sync)
    }
    return sync
  }

  /** Runs `create` once the object's folder exists, and again if the folder has gone since it was last seen. */
  async #inFolderOf<T>(name: string, create: () => Promise<T>): Promise<T> {
    try {
      if (!this.#durable.has(dirname(this.#pathOf(name)))) await this.#makeFolderFor(name)
      return await create()
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error
      this.#durable.clear()
      await this.#makeFolderFor(name)
      return create()
    }
  }

  async #makeRoot(): Promise<void> {
    await makeFolder(this.location)
    if (!isRoot()) return
    this.#owner = otherOwner(await stat(join(this.location, MARKER)).catch(() => stat(this.location)))
  }

  /** Only the marker may go to a place without one: the mount point of an absent disk must stay empty. */
  async #makeFolderFor(name: string): Promise<void> {
    if (name === MARKER) return this.#makeRoot()
    const marker = await stat(join(this.location, MARKER)).catch((cause) => {
      absentIsFine(cause)
      throw new TallystickError('STORE_UNREACHABLE', `${this.location} has no marker. Is its disk mounted?`, { cause })
    })
    this.#owner = otherOwner(marker)
    let folder = this.location
    for (const part of name.split('/').slice(0, -1)) {
      const parent = folder
      folder = join(parent, part)
      if (this.#durable.has(folder)) continue
      await mkdir(folder).catch((error) => (codeOf(error) === 'EEXIST' ? undefined : Promise.reject(error)))
      await handOver(this.#owner, folder)
      // Also when it existed: whoever made it may have died before syncing.
      await syncFolder(parent)
      this.#durable.add(folder)
    }
  }

  /** The files under `folder` (empty, or ending in a slash), skipping folders that cannot hold `prefix`. */
  async *#walk(folder: string, prefix: string): AsyncGenerator<string> {
    try {
      const entries = await opendir(join(this.location, folder), { bufferSize: 256 }).catch(absentIsFine)
      for await (const entry of entries ?? []) {
        const name = folder + entry.name
        if (!entry.isDirectory()) yield name
        else if (name.startsWith(prefix) && isObjectName(name)) yield* this.#walk(`${name}/`, prefix)
      }
    } catch (error) {
      throw this.#explain(error)
    }
  }
}
