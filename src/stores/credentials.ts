import { view } from '../common/codec.js'
import { deriveKey } from '../common/crypto.js'
import { type ErrorCode, TallystickError } from '../common/errors.js'
import { quote } from '../common/text.js'
import { readOptionFile, type ServerLocation } from './location.js'

export const TOKEN_VARIABLE = 'TALLYSTICK_TOKEN'

/** Anyone who holds the auditor's token can test guesses at the owner's, so a token cannot be a short password. */
export function checkToken(what: string, token: unknown, code: ErrorCode = 'INVALID_ARGUMENT'): string {
  if (typeof token === 'string' && /^[!-~]{32,512}$/.test(token)) return token
  const rule = 'a token of 32 to 512 printable ASCII characters, without spaces'
  throw new TallystickError(code, `${what} must hold ${rule}. "openssl rand -hex 32" makes one.`)
}

/** The proofs-only token that a server accepts beside `ownerToken`. It does not reveal `ownerToken`. */
export function auditorToken(ownerToken: string): string {
  return view(deriveKey(Buffer.from(ownerToken), 'auditor token')).toString('base64url')
}

/** The token that a location's options lead to. Throws `STORE_DENIED` if there is none. */
export function tokenOf(options: ServerLocation['options']): string {
  const file = options['token-file']
  if (file) return checkToken(`The token file ${quote(file)}`, readOptionFile(file, 'token'), 'STORE_DENIED')
  const variable = options['token-env'] ?? TOKEN_VARIABLE
  const token = process.env[variable]?.trim()
  if (token) return checkToken(variable, token, 'STORE_DENIED')
  const otherwise = options['token-env'] ? '' : ', or add "?token-file=PATH" to the location'
  throw new TallystickError('STORE_DENIED', `The server needs a token. Set ${variable}${otherwise}.`)
}
