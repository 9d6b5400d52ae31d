import { abortable } from '../common/async.js'

interface Waiter {
  readonly amount: number
  readonly admit: () => void
}

/** Shares a fixed amount, such as bytes of memory, among tasks, in the order in which they came. */
export class Budget {
  readonly #waiting = new Set<Waiter>()
  readonly #total: number
  #used = 0

  constructor(total: number) {
    this.#total = total
  }

  get used(): number {
    return this.#used
  }

  /** `amount` is at most the total. A task that is aborted while it waits never runs. */
  async run<T>(amount: number, signal: AbortSignal, task: () => Promise<T>): Promise<T> {
    const waiter = { amount, admit: (): void => {} }
    const admitted = new Promise<void>((resolve) => {
      waiter.admit = resolve
    })
    this.#waiting.add(waiter)
    this.#admit()
    try {
      await abortable(admitted, signal)
      return await task()
    } finally {
      if (!this.#waiting.delete(waiter)) this.#used -= amount
      this.#admit()
    }
  }

  #admit(): void {
    for (const waiter of this.#waiting) {
      if (this.#used + waiter.amount > this.#total) return
      this.#used += waiter.amount
      this.#waiting.delete(waiter)
      waiter.admit()
    }
  }
}
