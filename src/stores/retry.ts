import { setTimeout as sleep } from 'node:timers/promises'
import { ignore } from '../common/async.js'
import { TallystickError, throwIfAborted } from '../common/errors.js'
import { LocalTrouble } from '../common/local-trouble.js'
import type { StoreOptions } from './store.js'

const MAX_ATTEMPTS = 5
const FIRST_WAIT_MS = 100
const MAX_WAIT_MS = 4000
/** The most that one call waits for a busy store, if its deadline allows as much. */
const MAX_BUSY_MS = 120_000

/** A failure that another attempt may not meet: a lost connection, silence, or an error in the server. */
export class Transient extends TallystickError {
  constructor(message: string) {
    super('STORE_UNREACHABLE', message)
  }
}

/** A failure that passes with time: the store has asked for patience, or the network is coming back. */
export class Busy extends Transient {
  /** The least that the store wants us to wait. */
  readonly waitMs: number

  constructor(message: string, waitMs = 0) {
    super(message)
    this.waitMs = waitMs
  }
}

/** A new error of the same kind, which is retried as `error` would be and has nothing else of it. */
export function reworded(error: TallystickError, message: string): TallystickError {
  if (error instanceof Busy) return new Busy(message, error.waitMs)
  if (error instanceof Transient) return new Transient(message)
  return error instanceof LocalTrouble ? new LocalTrouble(message) : new TallystickError(error.code, message)
}

/** Every call to a store can safely be repeated. Waits double, and are jittered so that a fleet does not keep step. */
export async function withRetries<T>(options: StoreOptions | undefined, attempt: () => Promise<T>): Promise<T> {
  const signal = options?.signal
  let [failures, busyMs] = [0, 0]
  for (let backoffMs = FIRST_WAIT_MS; ; backoffMs = Math.min(MAX_WAIT_MS, 2 * backoffMs)) {
    throwIfAborted(signal)
    let waitMs = (backoffMs * (1 + Math.random())) / 2
    try {
      return await attempt()
    } catch (error) {
      throwIfAborted(signal)
      if (error instanceof Busy) {
        waitMs = Math.max(waitMs, error.waitMs)
        busyMs += waitMs
        if (busyMs > MAX_BUSY_MS) throw error
        options?.onDelay?.(error)
      } else if (!(error instanceof Transient) || ++failures === MAX_ATTEMPTS) throw error
    }
    await sleep(waitMs, undefined, { signal }).catch(ignore)
  }
}

/** The wait that a `Retry-After` header asks for. A date is measured from the reply's own, since clocks differ. */
function waitIn({ 'retry-after': after = '', date = '' }: Readonly<Record<string, string>>): number {
  if (/^\d{1,9}$/.test(after.trim())) return 1000 * Number(after)
  return Math.max(0, Date.parse(after) - (Date.parse(date) || Date.now())) || 0
}

export function busyFor(headers: Readonly<Record<string, string>>, message: string): Busy {
  return new Busy(message, waitIn(headers))
}

/** The error for an HTTP status that says "not now", or `undefined` for any other. */
export function transientFor(
  status: number,
  headers: Readonly<Record<string, string>>,
  message: string,
): Transient | undefined {
  if (status === 429 || status === 503) return busyFor(headers, message)
  return [408, 500, 502, 504].includes(status) ? new Transient(message) : undefined
}
