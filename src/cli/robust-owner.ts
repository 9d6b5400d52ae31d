// What the owner of a robust file keeps: a key, and for each store the last version seen.
import { createHash, randomBytes } from 'node:crypto'
import { link, rename, rm } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { equalBytes, fromHex, toHex } from '../common/codec.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { makeFolder, readTextFile, syncFolder, writePrivateFile } from '../common/files.js'
import { newKey, readKeyFile, writeKeyFile } from '../common/key-file.js'
import { quote } from '../common/text.js'
import { RobustFile } from '../robust/file.js'
import { decodeState } from '../robust/format.js'
import type { RobustOpenOptions } from '../robust/types.js'
import { openStore } from '../stores/open.js'
import type { Store } from '../stores/store.js'
import { exists } from './output.js'
import type { Session } from './session.js'

const MAX_STATE_BYTES = 4096

export interface OwnerFlags {
  readonly key?: string
  readonly state?: string
}

function readState(path: string): Uint8Array | undefined {
  try {
    const digits = readTextFile(path, 'It', MAX_STATE_BYTES).replace(/\s+/g, '')
    if (!/^(?:[0-9a-f]{2})+$/i.test(digits)) throw new TallystickError('MALFORMED', 'It does not hold hex digits.')
    decodeState(fromHex(digits))
    return fromHex(digits)
  } catch (cause) {
    if (codeOf(cause) === 'ENOENT') return undefined
    const message = `The state file ${quote(path)} cannot be used. ${messageOf(cause)}`
    throw new TallystickError(cause instanceof TallystickError ? cause.code : 'IO', message, { cause })
  }
}

/** One command's store, key and state. */
export class Owner {
  readonly store: Store
  readonly #session: Session
  readonly #location: string
  readonly #flags: OwnerFlags
  readonly #keyPath: string
  readonly #statePath: string

  private constructor(session: Session, location: string, store: Store, flags: OwnerFlags) {
    const name = createHash('sha256').update(store.location).digest('hex').slice(0, 32)
    this.store = store
    this.#session = session
    this.#location = location
    this.#flags = flags
    this.#keyPath = resolve(flags.key ?? join(session.folder, 'robust', 'key'))
    this.#statePath = resolve(flags.state ?? join(session.folder, 'robust', `${name}.state`))
  }

  static async at<T>(
    session: Session,
    location: string,
    flags: OwnerFlags,
    work: (owner: Owner) => Promise<T>,
  ): Promise<T> {
    const store = await openStore(location)
    try {
      return await work(new Owner(session, location, store, flags))
    } finally {
      await store.close?.()
    }
  }

  options(): RobustOpenOptions {
    return { signal: this.#session.signal, timeoutMs: this.#session.timeoutMs, state: readState(this.#statePath) }
  }

  /** A command to suggest, on the same file. */
  command(name: string, ...flags: string[]): string {
    const own = (['key', 'state'] as const).flatMap((flag) => {
      const value = this.#flags[flag]
      return value === undefined ? [] : [`--${flag}`, value]
    })
    return this.#session.command('robust', name, this.#location, ...own, ...flags)
  }

  /** Opens the file for `work`, and then saves its state, whatever has become of the work. */
  async withFile<T>(work: (file: RobustFile) => Promise<T>): Promise<T> {
    const [key, options] = [readKeyFile(this.#keyPath), this.options()]
    try {
      const file = await RobustFile.open(this.store, key, options)
      if (!options.state) this.#session.warn('There is no saved state for this store, so a rollback would go unseen.')
      return await work(file).finally(() => this.remember(file))
    } catch (cause) {
      if (codeOf(cause) !== 'ROLLED_BACK') throw cause
      throw new TallystickError('ROLLED_BACK', `${messageOf(cause)} The state is ${quote(this.#statePath)}.`, { cause })
    }
  }

  async remember(file: RobustFile): Promise<void> {
    try {
      // Another command may have saved a later version meanwhile.
      const saved = readState(this.#statePath)
      if (saved && (equalBytes(saved, file.state) || decodeState(saved).version > file.version)) return
      await makeFolder(dirname(this.#statePath), 0o700)
      await writePrivateFile(this.#statePath, `${toHex(file.state)}\n`)
    } catch (error) {
      this.#session.warn(`The state was not saved, so a rollback could go unseen: ${messageOf(error)}`)
    }
  }

  /** The key for a put. A missing one is made, unless the store shows that it has been lost. */
  async keyForPut(): Promise<Uint8Array> {
    if (!(await exists(this.#keyPath))) {
      const key = newKey()
      const probe = await RobustFile.open(this.store, key, { ...this.options(), state: undefined }).catch(
        (error) => error,
      )
      if (codeOf(probe) === 'NOT_FOUND') await this.#createKey(key)
      else if (codeOf(probe) !== 'WRONG_KEY') throw probe
    }
    return readKeyFile(this.#keyPath)
  }

  /** Never replaces a key: another put may have just stored a file under it. */
  async #createKey(key: Uint8Array): Promise<void> {
    const [path, temporary] = [this.#keyPath, `${this.#keyPath}.${randomBytes(6).toString('hex')}.new`]
    await makeFolder(dirname(path), 0o700)
    await writeKeyFile(temporary, key)
    try {
      await link(temporary, path)
    } catch {
      if (await exists(path)) return
      // Some file systems have no hard links.
      await rename(temporary, path)
    } finally {
      await rm(temporary, { force: true })
    }
    await syncFolder(dirname(path))
    this.#session.note(`Made the key ${quote(path)}. Keep a copy somewhere else: nothing opens without it.`)
  }
}
