// What the locations of every kind of store have in common.
import { homedir } from 'node:os'
import { join, resolve } from 'node:path'
import { TallystickError } from '../common/errors.js'

export type Options<Names extends readonly string[]> = { readonly [Name in Names[number]]?: string }

/** Any part of a location might be a secret in the wrong place, so these messages repeat none of it. */
export function malformed(reason: string): TallystickError {
  return new TallystickError('INVALID_ARGUMENT', `Not a valid store location: ${reason}.`)
}

export function decode(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch {
    throw malformed('it has a "%" that begins no escape. Write "%25" for the sign itself')
  }
}

export function splitAt(text: string, separator: string): [string, string] {
  const index = text.indexOf(separator)
  return index < 0 ? [text, ''] : [text.slice(0, index), text.slice(index + separator.length)]
}

/** Not `URLSearchParams`, which would turn a "+" in a file's name into a space. */
export function parseOptions(query: string, known: readonly string[]): Record<string, string> {
  const options: Record<string, string> = {}
  for (const pair of query.split('&').filter(Boolean)) {
    const [name, escaped] = splitAt(pair, '=')
    if (!known.includes(name)) {
      const which = escaped && /^[a-z_-]{1,20}$/i.test(name) ? `the option "${name}"` : 'an option'
      throw malformed(`${which} is not one of ${known.join(', ')}`)
    }
    const value = decode(escaped)
    if (name in options) throw malformed(`${name} is given twice`)
    if (value === '' || /\p{Cc}/u.test(value)) throw malformed(`${name} needs a value, without control characters`)
    // Shorter than any token, so that one pasted here is neither saved nor printed.
    if (name.endsWith('-env') && !/^[a-z_]\w{0,30}$/i.test(value)) {
      throw malformed(`${name} takes the name of an environment variable, of at most 31 characters, not its value`)
    }
    options[name] = value
  }
  return options
}

/** Escapes only what `parseLocation` would misread. */
export function escapePart(text: string): string {
  return text.replace(/[%&?#]/g, encodeURIComponent)
}

/** A shell does not expand "~" inside a URL. */
export function absolutePath(path: string): string {
  return /^~[/\\]/.test(path) ? join(homedir(), path.slice(2)) : resolve(path)
}
