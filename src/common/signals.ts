// Thousands of calls may share one signal. Adding a listener takes time in proportion to those that are there already.
import { setMaxListeners } from 'node:events'

/** The one listener that stands for many on a signal. */
class Listeners extends Set<() => void> {
  handleEvent(): void {
    for (const listener of this) listener()
  }
}

const listenersOf = new WeakMap<AbortSignal, Listeners>()

/** Calls `listener` when the signal aborts. Gives the way to stop listening, after which nothing is left on the signal. */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  const listeners = listenersOf.get(signal) ?? new Listeners()
  if (listeners.size === 0) {
    listenersOf.set(signal, listeners)
    signal.addEventListener('abort', listeners)
  }
  listeners.add(listener)
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener('abort', listeners)
  }
}

const copies = new WeakMap<AbortSignal, AbortController>()

/** Runs `work` with a signal that follows the caller's and takes any number of listeners. Calls share that one too. */
export function withCopyOf<T>(signal: AbortSignal, work: (copy: AbortSignal) => Promise<T>): Promise<T> {
  const copy = copies.get(signal) ?? new AbortController()
  if (!copies.has(signal)) {
    setMaxListeners(0, copy.signal)
    copies.set(signal, copy)
  }
  const result = work(copy.signal)
  if (signal.aborted) copy.abort(signal.reason)
  return result.finally(onAbort(signal, () => copy.abort(signal.reason)))
}
