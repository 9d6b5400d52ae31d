// The options that every call of a vault takes: callbacks and a signal.
import { setMaxListeners } from 'node:events'
import type { CallOptions } from '../common/async.js'
import { invalid } from '../common/check.js'
import { throwIfAborted } from '../common/errors.js'
import { withCopyOf } from '../common/signals.js'

export function checkOptions<T extends object>(options: T | undefined): T {
  if (options === undefined) return {} as T
  if (typeof options !== 'object' || options === null) throw invalid('options', 'an object', options)
  for (const name of ['onProgress', 'onFault', 'onStart', 'onEstimate', 'onSlowStore']) {
    const callback: unknown = Reflect.get(options, name)
    if (callback !== undefined && typeof callback !== 'function') throw invalid(name, 'a function', callback)
  }
  return options
}

function checkSignal(signal: AbortSignal | undefined): void {
  if (signal !== undefined && !(signal instanceof AbortSignal)) throw invalid('signal', 'an AbortSignal', signal)
  throwIfAborted(signal)
}

/** Makes `own`, which any number of store calls may listen to, follow the caller's signal. Gives the way to stop that. */
export function follow(signal: AbortSignal | undefined, own: AbortController): () => void {
  checkSignal(signal)
  setMaxListeners(0, own.signal)
  // Not AbortSignal.any, which lets Node 20 collect a timeout's signal before it fires.
  const abort = (): void => own.abort(signal?.reason)
  signal?.addEventListener('abort', abort)
  return () => signal?.removeEventListener('abort', abort)
}

export async function withOptions<O extends CallOptions, T>(
  given: O | undefined,
  work: (own: O) => Promise<T>,
): Promise<T> {
  const options = checkOptions(given)
  if (options.signal === undefined) return work(options)
  checkSignal(options.signal)
  return withCopyOf(options.signal, (signal) => work({ ...options, signal }))
}
