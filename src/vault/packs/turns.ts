import { abortable, ignore, onePer } from '../../common/async.js'
import type { Records } from '../records/revisions.js'

const turnsOf = onePer((_: Records) => new Map<string, Promise<void>>())

/**
 * Runs one vault's changes to one name in the order in which they were called. A file's lock does that in format 1, but
 * a batch takes no lock.
 */
export function inTurn<T>(
  context: Records,
  name: string,
  signal: AbortSignal | undefined,
  work: () => Promise<T>,
): Promise<T> {
  const turns = turnsOf(context)
  const before = turns.get(name)
  if (!before && context.catalog.format === 1) return work()
  const result = before ? abortable(before, signal).then(work) : work()
  const leave = (): void => void (turns.get(name) === own && turns.delete(name))
  const own: Promise<void> = (before ? result.catch(ignore).then(() => before) : result).then(leave, leave)
  turns.set(name, own)
  return result
}
