import { Limiter, onePer } from '../../common/async.js'
import { abortError, throwIfAborted } from '../../common/errors.js'
import { onAbort } from '../../common/signals.js'
import type { Connected } from '../columns/store-list.js'

const AT_ONCE = 32

const limitersOf = onePer((_: Connected) => ({ read: new Limiter(AT_ONCE), change: new Limiter(AT_ONCE) }))

/**
 * Runs a call that no batch can take, in its turn. A caller makes thousands at once to fill a pack, and cannot know that
 * the files have rows of their own. Each then needs a lease, buffers and calls to every store. `work` must not wait for
 * the caller, as the reading of a stream does. Reads have turns of their own, since a change may wait for a lock.
 */
export function unbatched<T>(
  context: Connected,
  kind: 'read' | 'change',
  signal: AbortSignal | undefined,
  work: () => Promise<T>,
): Promise<T> {
  return new Promise((resolve, reject) => {
    throwIfAborted(signal)
    const stopListening = signal && onAbort(signal, () => reject(abortError(signal)))
    const begin = async (): Promise<T> => {
      stopListening?.()
      throwIfAborted(signal)
      return work()
    }
    limitersOf(context)[kind].run(begin).then(resolve, reject)
  })
}
