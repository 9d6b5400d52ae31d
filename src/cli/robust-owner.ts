// What the owner of a robust file keeps: a key, and for each store the last version seen.

import { createHash, randomBytes } from 'node:crypto'
import { link, rm } from 'node:fs/promises'
import { dirname, join, resolve } from 'node:path'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { makeFolder, moveIntoPlace, syncFolder } from '../common/files.js'
import { KeyFile, newKey, writeKeyFile } from '../common/key-file.js'
import { quote } from '../common/text.js'
import { RobustFile } from '../robust/file.js'
import { decodeState } from '../robust/owner-state.js'
import type { RobustOpenOptions } from '../robust/types.js'
import { openStore } from '../stores/open.js'
import type { Store } from '../stores/store.js'
import { exists } from './output.js'
import { StateFile } from './robust-state.js'
import type { Session } from './session.js'

export interface OwnerFlags {
  readonly key?: string
  readonly state?: string
}

/** One command's store, key and state. */
export class Owner {
  readonly store: Store
  readonly #session: Session
  readonly #location: string
  readonly #flags: OwnerFlags
  readonly #keyPath: string
  readonly #state: StateFile
  #warnedOfState = false

  private constructor(session: Session, location: string, store: Store, flags: OwnerFlags) {
    const name = createHash('sha256').update(store.location).digest('hex').slice(0, 32)
    this.store = store
    this.#session = session
    this.#location = location
    this.#flags = flags
    this.#keyPath = resolve(flags.key ?? join(session.folder, 'robust', 'key'))
    this.#state = new StateFile(resolve(flags.state ?? join(session.folder, 'robust', `${name}.state`)))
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

  #readKey(): Promise<Uint8Array> {
    return this.#session.passphrases.unlocking(this.#keyPath, (passphrase) =>
      new KeyFile(this.#keyPath).open(passphrase),
    )
  }

  options(): RobustOpenOptions {
    const { signal, timeoutMs } = this.#session
    return { signal, timeoutMs, state: this.#state.load(), onState: (state) => this.#remember(state) }
  }

  /** A command to suggest, on the same file. */
  command(name: string, ...flags: string[]): string {
    const own = (['key', 'state'] as const).flatMap((flag) => {
      const value = this.#flags[flag]
      return value === undefined ? [] : [`--${flag}`, value]
    })
    return this.#session.command('robust', name, this.#location, ...own, ...flags)
  }

  /** Opens the file for `work`. Its state is saved whenever it changes, so a command that is killed forgets nothing. */
  async withFile<T>(work: (file: RobustFile) => Promise<T>): Promise<T> {
    const [key, options] = [await this.#readKey(), this.options()]
    try {
      const file = await RobustFile.open(this.store, key, options)
      if (!options.state) this.#session.warn('There is no saved state for this store, so a rollback would go unseen.')
      return await work(file)
    } catch (cause) {
      if (codeOf(cause) !== 'ROLLED_BACK') throw cause
      throw new TallystickError('ROLLED_BACK', `${messageOf(cause)} The state is ${quote(this.#state.path)}.`, {
        cause,
      })
    }
  }

  async #remember(state: Uint8Array): Promise<void> {
    try {
      await this.#state.save(state)
    } catch (error) {
      const { revealed } = decodeState(state)
      if (this.#warnedOfState && revealed.length === 0) return
      this.#warnedOfState = true
      const advice = revealed.length > 0 ? ` Audits may understate the risk until: ${this.command('reshuffle')}` : ''
      this.#session.warn(`The state was not saved, so a rollback could go unseen: ${messageOf(error)}${advice}`)
    }
  }

  /** The key for a put. A missing one is made, unless the store shows that it has been lost. */
  async keyForPut(): Promise<Uint8Array> {
    if (!(await exists(this.#keyPath))) {
      const key = newKey()
      const probe = await RobustFile.open(this.store, key, {
        ...this.options(),
        state: undefined,
        onState: undefined,
      }).catch((error) => error)
      if (codeOf(probe) === 'NOT_FOUND') await this.#createKey(key)
      else if (codeOf(probe) !== 'WRONG_KEY') throw probe
    }
    return this.#readKey()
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
      await moveIntoPlace(temporary, path)
    } finally {
      await rm(temporary, { force: true })
    }
    await syncFolder(dirname(path))
    this.#session.note(`Made the key ${quote(path)}. Keep a copy somewhere else: nothing opens without it.`)
  }
}
