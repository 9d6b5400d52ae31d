import { TallystickError } from './errors.js'

/** Escapes what could move a terminal's cursor or reorder its text. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

/** A name as it appears in a message. */
export function quote(text: string): string {
  return `"${printable(text)}"`
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`
}

function encodingOf(bytes: Uint8Array): string {
  // Our text files begin with ASCII, so a zero among the first two bytes marks UTF-16 even without a byte-order mark.
  const [first, second] = bytes
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le'
  return (first === 0xfe && second === 0xff) || first === 0 ? 'utf-16be' : 'utf-8'
}

function decode(bytes: Uint8Array, what: string, fatal: boolean): string {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal }).decode(bytes)
  } catch (cause) {
    throw new TallystickError('MALFORMED', `${what} is not UTF-8 or UTF-16 text. Save it as UTF-8.`, { cause })
  }
}

/** The text of a file that a person may have saved again: UTF-8 or UTF-16, any line ends, stray blank lines. */
export function decodeText(bytes: Uint8Array, what: string, fatal = true): string {
  return decode(bytes, what, fatal).replace(/\r\n?/g, '\n').trim()
}

/** The lines of such a file, with all their white space. A carriage return ends a line only if no line feed does. */
export function decodeLines(bytes: Uint8Array, what: string): string[] {
  const text = decode(bytes, what, true)
  return text.split(text.includes('\n') ? /\r?\n/ : '\r')
}
