import { invalid } from '../../common/check.js'
import { TallystickError } from '../../common/errors.js'
import { MAX_NAME_BYTES } from '../format/manifest.js'

export function checkText(what: string, text: unknown): string {
  if (typeof text !== 'string' || !text.isWellFormed()) throw invalid(what, 'well-formed Unicode text', text)
  if (Buffer.byteLength(text) <= MAX_NAME_BYTES) return text
  throw new TallystickError('LIMIT_EXCEEDED', `${what} may have at most ${MAX_NAME_BYTES} bytes of UTF-8.`)
}

/** A name is any text, kept exactly. */
export function checkName(name: unknown): string {
  if (name === '') throw invalid('A name', 'at least one character', name)
  return checkText('A name', name)
}
