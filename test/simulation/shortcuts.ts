// Cheaper stand-ins, with the same behaviour, for what every simulated call to a store pays for.
import { vi } from 'vitest'

/** Node's own signal costs more to make and to listen to than the simulated call that it guards. */
class Signal {
  aborted = false
  reason
  listeners = new Set<() => void>()

  addEventListener(_, listener) {
    this.listeners.add(listener)
  }

  removeEventListener(_, listener) {
    this.listeners.delete(listener)
  }

  throwIfAborted() {
    if (this.aborted) throw this.reason
  }

  setMaxListeners() {}

  static any(signals) {
    const controller = new Controller()
    for (const signal of signals) {
      if (signal.aborted) controller.abort(signal.reason)
      else signal.addEventListener('abort', () => controller.abort(signal.reason))
    }
    return controller.signal
  }
}

const ABORTED = new DOMException('This operation was aborted', 'AbortError')

class Controller {
  readonly signal = new Signal()

  abort(reason = ABORTED) {
    const { signal } = this
    if (signal.aborted) return
    Object.assign(signal, { aborted: true, reason })
    for (const listener of signal.listeners) 'handleEvent' in listener ? listener.handleEvent() : listener()
  }
}

vi.stubGlobal('AbortSignal', Signal)
vi.stubGlobal('AbortController', Controller)

export function textOf(...parts) {
  return parts.map((part) => (part instanceof Uint8Array ? Buffer.from(part).toString('hex') : part)).join('\0')
}

/** Remembers the latest results of a pure function. `keyOf` names its arguments. */
export function remembering(work, keyOf) {
  const known = new Map()
  return function (...args) {
    const key = keyOf.apply(this, args)
    let result = known.get(key)
    if (result !== undefined) return result
    if (known.size > 20_000) known.clear()
    result = work.apply(this, args)
    known.set(key, result)
    return result
  }
}
