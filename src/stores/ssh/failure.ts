import { codeOf, messageOf, TallystickError } from '../../common/errors.js'
import { localTroubleIn } from '../../common/local-trouble.js'
import { printable } from '../../common/text.js'
import { Busy, Transient } from '../retry.js'

/** How `ssh` ended: its exit code or why it did not start, and the last of what it wrote to standard error. */
export interface Ending {
  readonly code: number | null
  readonly error?: unknown
  readonly said: string
}

const INSTALL =
  'Install tallystick there, or say where it is by adding "?remote-command=/path/to/tallystick" to the location. ' +
  'A login without a terminal often has a shorter PATH, which must have node too.'

/** Why no server answered. `hasAnswered` says that one has before, so that a network which is away may come back. */
export function explainEnding({ code, error, said }: Ending, hasAnswered: boolean): TallystickError {
  const unreachable = (message: string): TallystickError => new TallystickError('STORE_UNREACHABLE', message)
  if (codeOf(error) === 'ENOENT')
    return unreachable('This machine has no "ssh" on its PATH. Install the OpenSSH client.')
  if (error) return localTroubleIn(error) ?? unreachable(`"ssh" cannot be started: ${messageOf(error)}.`)
  const last = said
    .trim()
    .split(/\s*[\r\n]+/)
    .slice(-2)
    .join(' ')
    .slice(-200)
    .replace(/\.$/, '')
  const quoted = last === '' ? `exit code ${code}` : printable(last)
  if (code === 126 || code === 127 || (code !== 255 && /not found|not recognized|unknown command/i.test(said))) {
    return unreachable(`The far end cannot run tallystick (${quoted}). ${INSTALL}`)
  }
  if (/unknown option '--stdio'|missing required argument 'store'/.test(said)) {
    return unreachable('The tallystick at the far end is too old to serve over SSH. Upgrade it there.')
  }
  if (code !== 255 && code !== null) return unreachable(`The far end did not start a server: ${quoted}.`)
  const message = `ssh failed: ${quoted}.`
  if (/permission denied|host key|authentication failures/i.test(said)) {
    return new TallystickError(
      'STORE_DENIED',
      `${message} Check that plain "ssh" to that host works without a question.`,
    )
  }
  if (hasAnswered && /unreachable|no route|could not resolve/i.test(said)) return new Busy(message)
  return code === null || /reset|closed|timed out|broken pipe/i.test(said)
    ? new Transient(message)
    : unreachable(message)
}
