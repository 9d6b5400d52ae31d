// Whole objects on a remote whose uploads are not atomic, and whose renames may refuse to replace a file.
//
// A file gets an object's name only by a rename, after its upload has succeeded. An object is the file of its name or,
// if there is none, its latest standby. A writer removes the file of that name only while a standby of its own is
// there, and nothing but a deletion of the object removes the standby of a living writer. So at every instant the
// object is whole, in the old version or the new.
import { open } from 'node:fs/promises'
import { basename, join, posix } from 'node:path'
import { collect, ignore } from '../../common/async.js'
import { codeOf, TallystickError, throwIfAborted } from '../../common/errors.js'
import { syncFolder } from '../../common/files.js'
import { fault } from '../reply.js'
import { Transient } from '../retry.js'
import { MARKER, MAX_NAME_LENGTH } from '../store.js'
import { isAbandoned, withTemporary } from '../temporaries.js'
import { type File, FolderMaker, pathIn, walk } from './folders.js'
import type { Entry, Remote, Traits } from './remote.js'
import { PART_LENGTH, parseStandby, STANDBY_FOLDER, type StandbyName, standbyPath } from './standbys.js'

const PARTIAL_FOLDER = '_partial'
/** How often a step is repeated that other writers keep getting in the way of. */
const MAX_ROUNDS = 8
const MAX_STANDBY_FOLDER_LENGTH = STANDBY_FOLDER.length + MAX_NAME_LENGTH

type Signal = AbortSignal | undefined
export type Standby = StandbyName & Omit<File, 'name'>

export class RemoteObjects {
  readonly #remote: Remote
  readonly #traits: Traits
  readonly #folders: FolderMaker | undefined
  /** Writes that begin together share one look at the marker. */
  #markerCheck: Promise<number | undefined> | undefined

  constructor(remote: Remote, traits: Traits) {
    this.#remote = remote
    this.#traits = traits
    this.#folders = traits.allowsTwins ? new FolderMaker(remote) : undefined
  }

  async read(name: string, offset: number, into: Uint8Array, signal: Signal): Promise<number | undefined> {
    const read = (path: string): Promise<number | undefined> => this.#remote.read(path, offset, into, signal)
    let size = await read(name)
    for (let round = 0; size === undefined; round++) {
      if (round === MAX_ROUNDS) throw new Transient(`${name} keeps changing.`)
      const standbys = await this.#standbysOf(name, signal)
      // Without that folder, no object has ever been replaced here.
      if (!standbys) return undefined
      const latest = standbys.at(-1)
      // A standby may have been given the name since we looked.
      size = (latest && (await read(latest.path))) ?? (await read(name))
      if (!latest) break
    }
    return size
  }

  /** The caller runs one write or deletion of a name at a time. */
  async write(name: string, data: Uint8Array, signal: Signal): Promise<void> {
    if (!this.#traits.canRename) {
      throw new TallystickError('STORE_DENIED', 'This remote cannot rename a file, so no write to it would be safe.')
    }
    if (name !== MARKER) await this.#requireMarker()
    await withTemporary('', async (dotted) => {
      const temporary = basename(dotted).slice(1)
      const partial = pathIn(PARTIAL_FOLDER, temporary)
      for (const path of [partial, name]) await this.#folders?.makeFor(path, signal)
      // The caller may have its buffer back by now.
      throwIfAborted(signal)
      try {
        await this.#remote.upload(partial, data, signal)
        await this.#syncFile(partial)
        const exists = (await this.#remote.size(name, signal)) !== undefined
        throwIfAborted(signal)
        // These steps take no signal. rclone would carry on with one that we gave up, perhaps after a later write.
        await (exists ? this.#replace(name, partial, temporary) : this.#rename(partial, name))
      } catch (error) {
        await this.#remote.remove(partial, undefined).catch(ignore)
        throw error
      }
    })
  }

  /** Standbys go first and the latest of them last, so that no older version comes back if this is cut short. */
  async delete(name: string, signal: Signal): Promise<void> {
    for (const { path } of (await this.#standbysOf(name, signal)) ?? []) await this.#remove(path)
    throwIfAborted(signal)
    await this.#remove(name)
  }

  /** What is directly in a folder. One that is not there holds nothing. */
  async entries(folder: string, signal: Signal): Promise<Entry[]> {
    const entries = await this.#remote.list(folder, signal).catch(async (error) => {
      // A prefix may treat an object as a folder, which each kind of remote refuses in its own words.
      for (let path = folder; path !== '' && path !== '.'; path = posix.dirname(path)) {
        if ((await this.#remote.size(path, signal).catch(ignore)) !== undefined) return []
      }
      throw error
    })
    // rclone also calls a local folder missing if it may not look at it. Asked for a file there, it tells the truth.
    if (!entries) await this.#remote.size(pathIn(folder, MARKER), signal)
    return entries ?? []
  }

  /** All standbys, from the oldest to the latest. `undefined` if there has never been one. */
  async standbys(signal: Signal, withTimes = false, isWanted = (_: string) => true): Promise<Standby[] | undefined> {
    const top = await this.#remote.list(STANDBY_FOLDER, signal, withTimes)
    if (!top) return undefined
    const list = async (folder: string): Promise<Entry[]> =>
      folder === STANDBY_FOLDER ? top : ((await this.#remote.list(folder, signal, withTimes)) ?? [])
    const isPart = (folder: string): boolean =>
      folder.length <= MAX_STANDBY_FOLDER_LENGTH && posix.basename(folder).length === PART_LENGTH && isWanted(folder)
    return (await collect(walk(STANDBY_FOLDER, list, isPart)))
      .flatMap((file) => {
        const parsed = parseStandby(file.path)
        return parsed && file.bytes >= 0 ? { ...file, ...parsed } : []
      })
      .sort((a, b) => a.rank - b.rank || (a.path < b.path ? -1 : 1))
  }

  /** The files of writers that have ended, and which no object needs. */
  async leftovers(signal: Signal): Promise<string[]> {
    // Newer versions of rclone add an ending of their own while they upload.
    const isLeft = (name: string, modifiedMs: number): boolean => isAbandoned(`.${name.split('.')[0]}`, modifiedMs)
    const paths = ((await this.#remote.list(PARTIAL_FOLDER, signal, true)) ?? [])
      .filter(({ name, isFolder, modifiedMs }) => !isFolder && /^[\w.-]+$/.test(name) && isLeft(name, modifiedMs))
      .map(({ name }) => pathIn(PARTIAL_FOLDER, name))
    const standbys = (await this.standbys(signal, true)) ?? []
    const latest = new Map(standbys.map(({ name, path }) => [name, path]))
    for (const { name, path, temporary, modifiedMs } of standbys) {
      if (!isLeft(temporary, modifiedMs)) continue
      // One that stands in for its object stays. To rename it could undo a write that is just finishing.
      if (latest.get(name) !== path || (await this.#remote.size(name, signal)) !== undefined) paths.push(path)
    }
    return paths
  }

  async removeLeftover(path: string, signal: Signal): Promise<void> {
    await this.#remote.remove(path, signal)
  }

  async #standbysOf(name: string, signal: Signal): Promise<Standby[] | undefined> {
    const path = standbyPath({ name, rank: 0, temporary: '' })
    const standbys = await this.standbys(signal, false, (folder) => path.startsWith(`${folder}/`))
    return standbys?.filter((standby) => standby.name === name)
  }

  /** Asked at each write, since rclone would quietly make the folders again on the mount point of an absent disk. */
  async #requireMarker(): Promise<void> {
    this.#markerCheck ??= this.read(MARKER, 0, new Uint8Array(), undefined).finally(() => {
      this.#markerCheck = undefined
    })
    if ((await this.#markerCheck) !== undefined) return
    throw new TallystickError('STORE_UNREACHABLE', 'The place has no marker. Is its path right, and its disk mounted?')
  }

  async #replace(name: string, partial: string, temporary: string): Promise<void> {
    const rank = ((await this.#standbysOf(name, undefined))?.at(-1)?.rank ?? 0) + 1
    const standby = standbyPath({ name, rank, temporary })
    if (!parseStandby(standby)) throw fault('it lists a standby that no writer has made')
    await this.#folders?.makeFor(standby, undefined)
    await this.#rename(partial, standby)
    // Where a rename replaces a file, the name is never missing.
    if (this.#traits.allowsTwins) await this.#remove(name)
    for (let round = 1; ; round++) {
      try {
        return await this.#rename(standby, name)
      } catch (error) {
        // A rename can succeed and report failure. The file of that name is then the only copy.
        if (round === MAX_ROUNDS || (await this.#remote.size(standby, undefined)) === undefined) throw error
        if (!(await this.#remove(name)) && round > 1) throw error
      }
    }
  }

  /** Removes every file at a path, and says whether there was one. */
  async #remove(path: string): Promise<boolean> {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      if (!(await this.#remote.remove(path, undefined))) return round > 0
      if (!this.#traits.allowsTwins) return true
    }
    throw new Transient(`${path} is still there after it has been removed.`)
  }

  async #rename(from: string, to: string): Promise<void> {
    await this.#remote.rename(from, to, undefined)
    const root = this.#traits.localRoot
    if (root === undefined) return
    // Any of the folders on the way may be new.
    const parts = to.split('/')
    await Promise.all(parts.map((_, depth) => syncFolder(join(root, ...parts.slice(0, depth))).catch(unlessEncoded)))
  }

  /** rclone syncs nothing, but on this machine we can. */
  async #syncFile(path: string): Promise<void> {
    const root = this.#traits.localRoot
    const file = root === undefined ? undefined : await open(join(root, path), 'r+').catch(unlessEncoded)
    await file?.datasync().finally(() => file.close())
  }
}

/** rclone spells some characters of a local path in its own way, and we then cannot find the file. */
function unlessEncoded(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error
}
