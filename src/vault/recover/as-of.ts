// Which stores can show how they were at some time.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { invalid } from '../../common/check.js'
import { codeOf, messageOf, TallystickError, throwIfAborted } from '../../common/errors.js'
import { throwIfLocal } from '../../common/local-trouble.js'
import { printable, quote } from '../../common/text.js'
import { timeIn } from '../../common/time.js'
import { MARKER, type Store } from '../../stores/store.js'
import type { Place } from '../columns/places.js'
import { type AsOf, CATALOG_FILE, type Settings } from '../format/settings.js'

/** How far a store's clock may be ahead of this machine's. */
const CLOCK_SLACK_MS = 600_000

export function checkMoment(given: unknown): number {
  const timeMs = typeof given === 'string' ? timeIn(given) : given instanceof Date ? given.getTime() : given
  if (typeof timeMs !== 'number' || !Number.isSafeInteger(timeMs) || timeMs < 0) {
    throw invalid('asOf', 'a Date, a time in ISO 8601, or milliseconds since 1970', given)
  }
  if (timeMs <= Date.now() + CLOCK_SLACK_MS) return timeMs
  throw new TallystickError('INVALID_ARGUMENT', `${new Date(timeMs).toISOString()} is in the future.`)
}

function isSamePast(a: AsOf | undefined, b: AsOf | undefined): boolean {
  const describe = (asOf: AsOf | undefined): string => JSON.stringify([asOf?.timeMs, asOf?.remembering.toSorted()])
  return describe(a) === describe(b)
}

/** A catalog never merges the past with the present, nor what doubted stores said with what a history shows. */
export function checkFolder(folder: string, old: Settings | undefined, asOf: AsOf | undefined): void {
  const isUsed = old !== undefined || (asOf !== undefined && existsSync(join(folder, CATALOG_FILE)))
  if (!isUsed || isSamePast(old?.asOf, asOf)) return
  const when = old?.asOf ? `as of ${new Date(old.asOf.timeMs).toISOString()}` : 'as it is now'
  const from = old?.asOf?.timeMs === asOf?.timeMs ? ', from the histories of other stores' : ''
  throw new TallystickError(
    'ALREADY_EXISTS',
    `${quote(folder)} holds the vault ${when}${from}. Recover into a new folder, with --vault.`,
  )
}

/** `true` if a store has a history of that time, and otherwise why not, if it has any history or did not say. */
async function recalls(
  store: Store,
  timeMs: number,
  signal: AbortSignal | undefined,
): Promise<true | string | undefined> {
  try {
    const retention = await store.retention?.({ signal })
    const past = retention && store.asOf?.(timeMs)
    // While versioning is suspended, objects can be replaced without a trace.
    if (!past || retention.isSuspended) return undefined
    const earliestMs = Math.max(retention.sinceMs ?? 0, Date.now() - (retention.retainMs ?? Infinity))
    if (timeMs < earliestMs) return `remembers only back to ${new Date(earliestMs).toISOString()}`
    return (await past.read(MARKER, 0, new Uint8Array(), { signal })) !== undefined || 'was no store at that time'
  } catch (error) {
    throwIfAborted(signal)
    throwIfLocal(error)
    return codeOf(error) === 'STORE_FAULT' ? undefined : `did not say whether it remembers (${messageOf(error)})`
  }
}

/** Throws if some stores may have a history and none has one of that time, rather than pass the present off as the past. */
export async function findRemembering(
  places: readonly Place[],
  timeMs: number,
  signal: AbortSignal | undefined,
): Promise<AsOf> {
  const answers = await Promise.all(places.map(({ store }) => recalls(store, timeMs, signal)))
  const remembering = places.flatMap(({ saved }, index) => (answers[index] === true && saved !== null ? saved : []))
  const reasons = places.flatMap(({ store }, index) =>
    answers[index] ? `${printable(store.location)} ${answers[index]}` : [],
  )
  if (remembering.length > 0 || reasons.length === 0) return { timeMs, remembering }
  const problem = `No store can show ${new Date(timeMs).toISOString()}: ${reasons.slice(0, 8).join('; ')}.`
  throw new TallystickError('NOT_FOUND', `${problem} Choose another time, or other stores.`)
}
