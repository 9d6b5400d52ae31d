// Turns what rclone says into our errors. It gives text and no codes, and part of that text is the provider's.
import { codeOf, messageOf, TallystickError } from '../../common/errors.js'
import { localTroubleIn } from '../../common/local-trouble.js'
import { printable } from '../../common/text.js'
import { Busy, Transient } from '../retry.js'

const MAX_SHOWN_LENGTH = 300

const ABSENT = /^(?:failed to find object: |error in ListJSON: )?(?:object|directory) not found$/
const ENCRYPTED = /decrypt configuration|password[- ]command/i
const UNKNOWN_REMOTE = /didn't find section in config/i
const BUSY =
  /rate ?limit|too[ _]many[ _](?:requests|write)|throttl|slow ?down|activityLimitReached|service unavailable/i
const FULL =
  /no space left|not enough space|disk (?:is )?full|quota.{0,20}(?:exceeded|reached)|over quota|insufficient[ _]?(?:storage|space)|file too large/i
const DENIED =
  /permission[ _]denied|access ?(?:is )?denied|not permitted|read-only file system|unauthori[sz]ed|forbidden|unable to authenticate|login incorrect|invalid_grant|(?:invalid|expired)_access_token|token expired|empty token|(?:error|status code:?) 40[13]\b/i
const DAMAGED = /input\/output error|is a directory|not a regular file|is a file not a directory/i
const LASTING = /connection refused|no such host|x509:|knownhosts:|didn't find backend/i

export interface Ending {
  /** Why it could not be started. */
  readonly error?: unknown
  /** The last of its log. */
  readonly said: string
}

/** Only rclone's own words count: a provider's "not found" may be about anything. */
export function saysAbsent(text: string): boolean {
  return ABSENT.test(text)
}

/** An address may carry a password or a token anywhere but in its host. */
function shown(text: string): string {
  const hostsOnly = text.replace(/(:\/\/)(?:[^\s/"]*@)?([^\s/?"]*)[^\s"]*/g, '$1$2')
  return printable(hostsOnly.replace(/\s+/g, ' ').trim().slice(0, MAX_SHOWN_LENGTH))
}

export function explain(text: string): TallystickError {
  // A folder may be called "forbidden".
  const words = text.replace(/(?<=^|[\s"])(?:\w+:\/)?\/[^\s"]*/g, '')
  const message = `rclone says: ${shown(text)}`
  if (ENCRYPTED.test(words)) {
    const advice = 'Put its password in RCLONE_CONFIG_PASS, or a command that prints it in RCLONE_PASSWORD_COMMAND.'
    return new TallystickError('STORE_DENIED', `rclone's configuration is encrypted, and cannot be opened. ${advice}`)
  }
  if (UNKNOWN_REMOTE.test(words)) {
    return new TallystickError('STORE_UNREACHABLE', 'rclone has no remote of that name. See "rclone listremotes".')
  }
  const trouble =
    /socket: too many open files/.test(words) && localTroubleIn(Object.assign(new Error(), { code: 'EMFILE' }))
  if (trouble) return trouble
  if (BUSY.test(words)) return new Busy(message)
  if (FULL.test(words)) return new TallystickError('STORE_FULL', message)
  if (DENIED.test(words)) return new TallystickError('STORE_DENIED', message)
  if (DAMAGED.test(words)) return new TallystickError('STORE_FAULT', message)
  return LASTING.test(words) ? new TallystickError('STORE_UNREACHABLE', message) : new Transient(message)
}

/** One that ends after it has started is worth starting again. */
export function explainEnding({ error, said }: Ending, hasStarted: boolean): TallystickError {
  if (error !== undefined) {
    const missing = 'rclone is not installed, or is not on PATH. See https://rclone.org/install/.'
    const message = codeOf(error) === 'ENOENT' ? missing : `rclone cannot be started: ${printable(messageOf(error))}`
    return localTroubleIn(error) ?? new TallystickError('STORE_UNREACHABLE', message)
  }
  if (ENCRYPTED.test(said)) return explain(said)
  const last = shown(said.trim().split('\n').at(-1) ?? '')
  const message = `rclone has ended${last ? `. Its last words: ${last}` : '.'}`
  return hasStarted ? new Transient(message) : new TallystickError('STORE_UNREACHABLE', message)
}
