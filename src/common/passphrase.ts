import { randomInt } from 'node:crypto'
import { TallystickError } from './errors.js'

const MAX_LENGTH = 1024
/** A store can guess offline. Against age's scrypt, a graphics card would take thousands of years for this many. */
const MIN_GUESSES_LOG10 = 14
/** The estimate takes time with the length, and this much of a passphrase is enough to be strong. */
const JUDGED_LENGTH = 128
/** Each is one of 7,776, so they have 90 bits. */
const WORDS = 7

/** The one form of a passphrase, however it was typed or saved. No error here may quote it. */
export function normalizePassphrase(given: unknown): string {
  const passphrase = typeof given === 'string' ? given.trim().normalize('NFC') : ''
  if (passphrase !== '' && passphrase.length <= MAX_LENGTH && !/[\p{Cs}\0\r\n]/u.test(passphrase)) return passphrase
  throw new TallystickError(
    'INVALID_ARGUMENT',
    `A passphrase must be one line of text, of 1 to ${MAX_LENGTH} characters.`,
  )
}

/** `normalizePassphrase` for a new one, which must be hard to guess. */
export async function checkNewPassphrase(given: unknown): Promise<string> {
  const passphrase = normalizePassphrase(given)
  const [{ ZxcvbnFactory }, { dictionary, adjacencyGraphs }] = await Promise.all([
    import('@zxcvbn-ts/core'),
    import('@zxcvbn-ts/language-common'),
  ])
  const estimator = new ZxcvbnFactory({ dictionary, graphs: adjacencyGraphs })
  if (estimator.check(passphrase.slice(0, JUDGED_LENGTH), ['tallystick']).guessesLog10 >= MIN_GUESSES_LOG10)
    return passphrase
  throw new TallystickError(
    'INVALID_ARGUMENT',
    'That passphrase is too weak, since whoever has the file can try guesses offline. Use six or more words chosen at random.',
  )
}

export async function generatePassphrase(): Promise<string> {
  const words = (await import('@zxcvbn-ts/language-common')).dictionary['diceware-common']
  return Array.from({ length: WORDS }, () => words[randomInt(words.length)]).join('-')
}
