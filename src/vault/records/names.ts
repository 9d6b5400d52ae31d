import { invalid } from '../../common/check.js'
import { TallystickError } from '../../common/errors.js'
import { quote } from '../../common/text.js'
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

export function notFound(name: string): TallystickError {
  return new TallystickError(
    'NOT_FOUND',
    `The vault has no file named ${quote(name)}. "tallystick ls" lists its files.`,
  )
}

/** What the names of the files in the folder `name` begin with. */
export function folderPrefix(name: string): string {
  return name.endsWith('/') ? name : `${name}/`
}
