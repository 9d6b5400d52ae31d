import { setTimeout as sleep } from 'node:timers/promises'
import { ignore } from '../common/async.js'
import { TallystickError, throwIfAborted } from '../common/errors.js'

const MAX_ATTEMPTS = 5
const FIRST_WAIT_MS = 100

/** A failure that another attempt may not meet: a lost connection, silence, or a busy server. */
export class Transient extends TallystickError {
  constructor(message: string) {
    super('STORE_UNREACHABLE', message)
  }
}

/** Every call to a store can safely be repeated. Waits double, and are jittered so that a fleet does not keep step. */
export async function withRetries<T>(signal: AbortSignal | undefined, attempt: () => Promise<T>): Promise<T> {
  for (let failures = 0; ; failures++) {
    throwIfAborted(signal)
    try {
      return await attempt()
    } catch (error) {
      throwIfAborted(signal)
      if (!(error instanceof Transient) || failures + 1 === MAX_ATTEMPTS) throw error
    }
    await sleep((FIRST_WAIT_MS * 2 ** failures * (1 + Math.random())) / 2, undefined, { signal }).catch(ignore)
  }
}

/** Whether an HTTP status says "not now". */
export function isTransientStatus(status: number): boolean {
  return [408, 429, 500, 502, 503, 504].includes(status)
}
