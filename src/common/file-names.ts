import { TallystickError } from './errors.js'
import { quote } from './text.js'

export function alreadyExists(name: string): TallystickError {
  const message = `The vault already has a file named ${quote(name)}. To replace it, use --force (overwrite: true).`
  return new TallystickError('ALREADY_EXISTS', message)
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

export function pastTheEnd(name: string, size: number, what: string): TallystickError {
  return new TallystickError('INVALID_ARGUMENT', `${what} is past the end of ${quote(name)}, which has ${size} bytes.`)
}

/** Orders names as their UTF-8 bytes do. That differs from JavaScript's order only in where surrogates fall. */
export function compareNames(a: string, b: string): number {
  let index = 0
  while (index < a.length && a.charCodeAt(index) === b.charCodeAt(index)) index++
  return (a.codePointAt(index) ?? -1) - (b.codePointAt(index) ?? -1)
}
