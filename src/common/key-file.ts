import { randomBytes } from 'node:crypto'
import { fromHex, toHex, unsupportedVersion } from './codec.js'
import { KEY_BYTES } from './crypto.js'
import { codeOf, messageOf, TallystickError } from './errors.js'
import { cannotOpen, readTextFile, writePrivateFile } from './files.js'
import { quote } from './text.js'

const VERSION = 1
const MAX_BYTES = 4096

export function newKey(): Uint8Array {
  return randomBytes(KEY_BYTES)
}

/** Creates or replaces a key file, with mode 0600. */
export function writeKeyFile(path: string, key: Uint8Array): Promise<void> {
  const notice = '# The only key to your data. Keep a copy somewhere else: nothing opens without it.'
  return writePrivateFile(path, `${notice}\ntallystick-key-${VERSION}:${toHex(key)}\n`)
}

/** Reads a key file. Comments, case and white space do not matter, so a key can be typed in from paper. */
export function readKeyFile(path: string): Uint8Array {
  const what = `The key file ${quote(path)}`
  let text: string
  try {
    text = readTextFile(path, what, MAX_BYTES, false)
  } catch (cause) {
    const obstacle = cannotOpen(what, path, cause)
    if (obstacle) throw obstacle
    const reason = codeOf(cause) === 'ENOENT' ? `${what} is missing.` : `${what} cannot be read: ${messageOf(cause)}`
    const message = cause instanceof TallystickError ? cause.message : reason
    throw new TallystickError('WRONG_KEY', `${message} Restore it from your copy.`, { cause })
  }
  const [, version, digits] = /^tallystick-key-(\d+):(.*)$/i.exec(text.replace(/#.*|\s+/g, '')) ?? []
  if (version !== undefined && Number(version) !== VERSION) throw unsupportedVersion('key file', version, VERSION)
  if (digits !== undefined && /^[0-9a-f]{64}$/i.test(digits)) return fromHex(digits)
  throw new TallystickError(
    'WRONG_KEY',
    `${what} does not hold a key, which is "tallystick-key-${VERSION}:" and 64 hex digits. Restore it from your copy.`,
  )
}
