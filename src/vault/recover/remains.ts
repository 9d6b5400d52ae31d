// What is left of a vault's folder before a recovery, and the key that the folder has afterwards.

import { existsSync, type Stats, statSync } from 'node:fs'
import { join } from 'node:path'
import { equalBytes } from '../../common/codec.js'
import { codeOf, TallystickError } from '../../common/errors.js'
import { moveIntoPlace, writePrivateFile } from '../../common/files.js'
import { KeyFile, writeKeyFile } from '../../common/key-file.js'
import { handOverAll, type Owner, otherOwner } from '../../common/ownership.js'
import { quote } from '../../common/text.js'
import type { Deposit } from '../format/deposit.js'
import { Keys } from '../format/keys.js'
import { KEY_FILE, readSettings, type Settings } from '../format/settings.js'

/** A key, and the file or the deposit that it came from. */
export interface GivenKey {
  readonly key: Uint8Array
  readonly file?: KeyFile
  readonly deposit?: Deposit
}

/** What is damaged or absent is what a recovery is for. What is from a later release, or out of reach for now, is not. */
async function unlessLost<T>(read: () => T | Promise<T>): Promise<T | undefined> {
  try {
    return await read()
  } catch (error) {
    if (codeOf(error) === 'UNSUPPORTED_VERSION' || codeOf(error) === 'IO') throw error
    return undefined
  }
}

function statOf(path: string | undefined): Stats | undefined {
  return path !== undefined && existsSync(path) ? statSync(path) : undefined
}

export class Remains {
  /** The folder's settings, if they are this vault's. */
  readonly settings: Settings | undefined
  readonly #folder: string
  readonly #given: GivenKey
  readonly #hasKey: boolean
  readonly #owner: Owner | undefined

  private constructor(
    folder: string,
    given: GivenKey,
    settings: Settings | undefined,
    hasKey: boolean,
    owner: Owner | undefined,
  ) {
    this.#folder = folder
    this.#given = given
    this.settings = settings
    this.#hasKey = hasKey
    this.#owner = owner
  }

  /** Throws if the folder is another vault's. */
  static async in(
    folder: string,
    given: GivenKey,
    { keyFile, passphrase }: { readonly keyFile?: string; readonly passphrase?: string },
  ): Promise<Remains> {
    const path = join(folder, KEY_FILE)
    const settings = await unlessLost(() => readSettings(folder))
    const file = await unlessLost(() => new KeyFile(path))
    const isGiven = file && given.file && equalBytes(file.bytes, given.file.bytes)
    const ownKey = isGiven ? given.key : await unlessLost(() => file?.open(passphrase))
    const hasKey = ownKey !== undefined && equalBytes(ownKey, given.key)
    const isOurs = settings?.vaultId === new Keys(given.key).vaultId
    if (!isOurs && !hasKey && (settings || ownKey)) {
      throw new TallystickError('ALREADY_EXISTS', `${quote(folder)} holds another vault. Recover into a new folder.`)
    }
    // Root gives the key only to someone who had it already.
    const holders = [hasKey ? path : undefined, keyFile].map((each) => statOf(each)?.uid)
    const owner = holders.includes(statOf(folder)?.uid) ? otherOwner(statOf(folder)) : undefined
    return new Remains(folder, given, isOurs ? settings : undefined, hasKey, owner)
  }

  /** Another key in the folder may be the only copy of that key, so it is set aside. A locked copy stays locked. */
  async installKey(): Promise<void> {
    if (this.#hasKey) return
    const [path, { key, file }] = [join(this.#folder, KEY_FILE), this.#given]
    if (existsSync(path)) await moveIntoPlace(path, `${path}.replaced-${Date.now()}`)
    await (file?.isLocked ? writePrivateFile(path, file.bytes) : writeKeyFile(path, key))
  }

  handOver(): Promise<void> {
    return handOverAll(this.#owner, this.#folder, /^(key|settings\.json|catalog\.db.*)$/)
  }
}
