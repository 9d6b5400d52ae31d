import { setMaxListeners } from 'node:events'
import { abortError, throwIfAborted } from './errors.js'
import { onAbort } from './signals.js'

/** Groups that run at once. With two, one can be prepared while the other waits for the disks. */
const IN_FLIGHT = 2

/** One call in a group. It is settled once: by the group, or by its own signal. */
export class Call<Ask, Result> {
  readonly ask: Ask
  settled = false
  /** Set once the call has taken effect, after which its signal no longer ends it. */
  bound = false
  group: Group | undefined
  readonly #resolve: (result: Result) => void
  readonly #reject: (error: unknown) => void
  readonly #stopListening: (() => void) | undefined

  constructor(
    ask: Ask,
    signal: AbortSignal | undefined,
    resolve: (result: Result) => void,
    reject: (error: unknown) => void,
  ) {
    this.ask = ask
    this.#resolve = resolve
    this.#reject = reject
    this.#stopListening = signal && onAbort(signal, () => this.#abort(signal))
  }

  /** If this is the group's last call, the group stops. */
  #abort(signal: AbortSignal): void {
    if (this.bound) return
    if (this.group?.open === 1) this.group.stop.abort(signal.reason)
    else this.reject(abortError(signal))
  }

  resolve(result: Result): void {
    this.#settle(() => this.#resolve(result))
  }

  reject(error: unknown): void {
    this.#settle(() => this.#reject(error))
  }

  #settle(tell: () => void): void {
    if (this.settled) return
    this.settled = true
    this.#stopListening?.()
    if (this.group && --this.group.open === 0) this.group.tellLast = tell
    else tell()
  }
}

interface Group {
  readonly stop: AbortController
  /** The calls that are not settled yet. */
  open: number
  /** The last call hears its outcome only when the group has ended, so that no work outlives all of its callers. */
  tellLast?: () => void
}

/** Settles the calls of one group. If it throws, those that are left fail with that error. */
export type RunGroup<Ask, Result> = (calls: readonly Call<Ask, Result>[], signal: AbortSignal) => Promise<void>

/** Lets calls that overlap share their work. A lone call waits for one turn of the event loop, and for no timer. */
export class Grouper<Ask, Result> {
  readonly #run: RunGroup<Ask, Result>
  readonly #sharesOf: (ask: Ask) => readonly number[]
  #waiting: Call<Ask, Result>[] = []
  #running = 0
  #scheduled = false

  /** `sharesOf` gives the share of each of a group's limits that a call takes. */
  constructor(run: RunGroup<Ask, Result>, sharesOf: (ask: Ask) => readonly number[]) {
    this.#run = run
    this.#sharesOf = sharesOf
  }

  submit(ask: Ask, signal: AbortSignal | undefined): Promise<Result> {
    return new Promise((resolve, reject) => {
      throwIfAborted(signal)
      this.#waiting.push(new Call(ask, signal, resolve, reject))
      this.#schedule()
    })
  }

  #schedule(): void {
    if (this.#scheduled || this.#running === IN_FLIGHT || this.#waiting.length === 0) return
    this.#scheduled = true
    setImmediate(() => {
      this.#scheduled = false
      this.#waiting = this.#waiting.filter(({ settled }) => !settled)
      const count = countFitting(this.#waiting, ({ ask }) => this.#sharesOf(ask))
      if (count > 0) void this.#start(this.#waiting.splice(0, count))
      this.#schedule()
    })
  }

  async #start(calls: Call<Ask, Result>[]): Promise<void> {
    const group: Group = { stop: new AbortController(), open: calls.length }
    setMaxListeners(0, group.stop.signal)
    for (const call of calls) call.group = group
    this.#running++
    try {
      await this.#run(calls, group.stop.signal)
      if (group.open > 0) throw new Error('Internal error: a call was left unanswered.')
    } catch (error) {
      for (const call of calls) call.reject(error)
    }
    group.tellLast?.()
    this.#running--
    this.#schedule()
  }
}

/** How many of the first items fit together, so that none of their shares adds up to more than 1. The first always does. */
export function countFitting<Item>(items: readonly Item[], sharesOf: (item: Item) => readonly number[]): number {
  const totals: number[] = []
  for (const [count, item] of items.entries()) {
    for (const [limit, share] of sharesOf(item).entries()) totals[limit] = (totals[limit] ?? 0) + share
    if (count > 0 && totals.some((total) => total > 1)) return count
  }
  return items.length
}
