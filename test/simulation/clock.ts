import { vi } from 'vitest'

class Timer {
  constructor(
    readonly task,
    public dueAt: number,
    readonly everyMs?: number,
  ) {}

  unref() {
    return this
  }
}

/** Simulated time. It stands still until it is told to move, however busy the real machine is. */
class Clock {
  #elapsedMs = 0
  #timers = new Set<Timer>()
  #replaced = []

  install() {
    this.#elapsedMs = 0
    this.#timers.clear()
    vi.useFakeTimers({ now: Date.UTC(2030, 0), toFake: ['Date'] })
    const clear = (timer) => void this.#timers.delete(timer)
    this.#replaced = [
      [globalThis, 'setTimeout', (task, ms) => this.#add(task, ms)],
      [globalThis, 'setInterval', (task, ms) => this.#add(task, ms, ms)],
      [globalThis, 'clearTimeout', clear],
      [globalThis, 'clearInterval', clear],
      [performance, 'now', () => this.#elapsedMs],
    ].map(([owner, name, fake]) => {
      const real = owner[name]
      owner[name] = fake
      return [owner, name, real]
    })
  }

  uninstall() {
    for (const [owner, name, real] of this.#replaced.splice(0)) owner[name] = real
    vi.useRealTimers()
  }

  /** Moves on to the next timer and fires it. False if there is none. */
  fireNext() {
    let next: Timer | undefined
    for (const timer of this.#timers) if (!next || timer.dueAt < next.dueAt) next = timer
    if (!next) return false
    vi.setSystemTime(Date.now() + Math.round(next.dueAt) - Math.round(this.#elapsedMs))
    this.#elapsedMs = next.dueAt
    if (next.everyMs === undefined) this.#timers.delete(next)
    else next.dueAt += next.everyMs
    next.task()
    return true
  }

  #add(task, ms, everyMs?) {
    const timer = new Timer(task, this.#elapsedMs + ms, everyMs)
    this.#timers.add(timer)
    return timer
  }
}

export const clock = new Clock()
