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
  let end = (): void => {}
  const own = new Promise<void>((resolve) => {
    end = resolve
  })
  // The turn is taken before the work begins, since a callback of the work may ask for the next one.
  turns.set(name, own)
  const result = before ? abortable(before, signal).then(work) : (async () => work())()
  const leave = (): void => {
    if (turns.get(name) === own) turns.delete(name)
    end()
  }
  void (before ? result.catch(ignore).then(() => before) : result).then(leave, leave)
  return result
}
