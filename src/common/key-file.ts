import { randomBytes } from 'node:crypto'
import { armored, decrypt, encrypt, isAge, MAX_AGE_BYTES, unarmored, workFactorOf } from './age.js'
import { fromHex, toHex, unsupportedVersion } from './codec.js'
import { KEY_BYTES } from './crypto.js'
import { codeOf, messageOf, TallystickError } from './errors.js'
import { cannotOpen, readSmallFile, writePrivateFile } from './files.js'
import { decodeText, quote } from './text.js'

const VERSION = 1
/** A locked file is the owner's own, and may come from another program: up to 1 GiB. */
const MAX_WORK_FACTOR = 20

/** A key file needs a passphrase, and none was given. */
export class KeyLocked extends TallystickError {}

export function newKey(): Uint8Array {
  return randomBytes(KEY_BYTES)
}

function textOf(key: Uint8Array): string {
  const notice = '# The only key to your data. Keep a copy somewhere else: nothing opens without it.'
  return `${notice}\ntallystick-key-${VERSION}:${toHex(key)}\n`
}

/** Comments, case and white space do not matter, so a key can be typed in from paper. */
export function keyIn(text: string, what: string): Uint8Array {
  const [, version, digits] = /^tallystick-key-(\d+):(.*)$/i.exec(text.replace(/#.*|\s+/g, '')) ?? []
  if (version !== undefined && Number(version) !== VERSION) throw unsupportedVersion('key file', version, VERSION)
  if (digits !== undefined && /^[0-9a-f]{64}$/i.test(digits)) return fromHex(digits)
  throw new TallystickError(
    'WRONG_KEY',
    `${what} does not hold a key, which is "tallystick-key-${VERSION}:" and 64 hex digits. Restore it from your copy.`,
  )
}

/** A key file under a passphrase in its normal form. It is opened again before anyone relies on it. */
export async function lockedKey(key: Uint8Array, passphrase: string, workFactor?: number): Promise<Uint8Array> {
  const file = await encrypt(textOf(key), passphrase, workFactor)
  if ((await decrypt(file, passphrase)) === textOf(key)) return file
  throw new TallystickError('IO', "The encrypted key did not open again, so this machine's memory may be faulty.")
}

/** Creates or replaces a key file, with mode 0600. */
export function writeKeyFile(path: string, key: Uint8Array): Promise<void> {
  return writePrivateFile(path, textOf(key))
}

export async function writeLockedKeyFile(path: string, locked: Uint8Array): Promise<void> {
  await writePrivateFile(path, await armored(locked))
}

/** A key file as it is on the disk. */
export class KeyFile {
  readonly bytes: Uint8Array
  readonly #what: string
  readonly #text: string

  constructor(path: string) {
    const what = `The key file ${quote(path)}`
    this.#what = what
    try {
      this.bytes = readSmallFile(path, what, MAX_AGE_BYTES)
    } catch (cause) {
      const obstacle = cannotOpen(what, path, cause)
      if (obstacle) throw obstacle
      const reason = codeOf(cause) === 'ENOENT' ? `${what} is missing.` : `${what} cannot be read: ${messageOf(cause)}`
      const message = cause instanceof TallystickError ? cause.message : reason
      throw new TallystickError('WRONG_KEY', `${message} Restore it from your copy.`, { cause })
    }
    this.#text = decodeText(this.bytes, what, false)
  }

  get isLocked(): boolean {
    return isAge(this.#text)
  }

  /** The key of a file that is not locked. */
  plain(): Uint8Array {
    if (!this.isLocked) return keyIn(this.#text, this.#what)
    const ways = 'Give its passphrase with --passphrase-file or TALLYSTICK_PASSPHRASE, or as the option passphrase'
    throw new KeyLocked('WRONG_KEY', `${this.#what} is locked. ${ways}.`)
  }

  async open(passphrase: string | undefined): Promise<Uint8Array> {
    if (!this.isLocked || passphrase === undefined) return this.plain()
    const file = this.#text.startsWith('age-') ? this.bytes : await unarmored(this.#text, this.#what)
    if ((workFactorOf(file) ?? Infinity) > MAX_WORK_FACTOR) {
      const kind = `under a passphrase with a work factor of at most ${MAX_WORK_FACTOR}`
      throw new TallystickError('WRONG_KEY', `${this.#what} is not an age file ${kind}. Open it with "age -d".`)
    }
    const text = await decrypt(file, passphrase)
    if (text !== undefined) return keyIn(text, this.#what)
    throw new TallystickError('WRONG_KEY', `${this.#what} does not open with this passphrase.`)
  }
}

/** Reads a key file that is not locked. */
export function readKeyFile(path: string): Uint8Array {
  return new KeyFile(path).plain()
}
