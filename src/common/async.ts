import { abortError } from './errors.js'

const MAX_STEP_MS = 1000

/** Progress of a long call. `total` is absent while it is unknown, as for a pipe. */
export interface Progress {
  readonly done: number
  readonly total?: number
  readonly unit: 'bytes' | 'files'
}

/** What every long call takes. */
export interface CallOptions {
  readonly signal?: AbortSignal
  readonly onProgress?: (progress: Progress) => void
}

export function ignore(): void {}

/** Lets at most `limit` tasks run at once, in the order in which they came. */
export class Limiter {
  readonly #waiting = new Set<() => void>()
  #free: number

  constructor(limit: number) {
    this.#free = limit
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--
    else await new Promise<void>((resolve) => this.#waiting.add(resolve))
    try {
      return await task()
    } finally {
      const [next] = this.#waiting
      if (next && this.#waiting.delete(next)) next()
      else this.#free++
    }
  }
}

/** Lets the tasks that have one key run one after another. */
export class Turns<Key> {
  readonly #last = new Map<Key, Promise<void>>()

  /** Waits for the key's turn, and gives the function that ends it. */
  async take(key: Key): Promise<() => void> {
    const before = this.#last.get(key)
    let end = ignore
    const ended = new Promise<void>((resolve) => {
      end = resolve
    })
    this.#last.set(key, ended)
    await before
    return () => {
      if (this.#last.get(key) === ended) this.#last.delete(key)
      end()
    }
  }

  async run<T>(key: Key, task: () => Promise<T>): Promise<T> {
    const end = await this.take(key)
    return task().finally(end)
  }
}

/** Maps items with up to `width` in flight, and yields in order. No task outlives the generator. */
export async function* mapAhead<T, R>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  task: (item: T) => Promise<R>,
): AsyncGenerator<R> {
  const running: Promise<R>[] = []
  try {
    for await (const item of items) {
      const result = task(item)
      result.catch(ignore)
      running.push(result)
      if (running.length >= width) for (const first of running.splice(0, 1)) yield await first
    }
    while (running.length > 0) for (const first of running.splice(0, 1)) yield await first
  } finally {
    await Promise.allSettled(running)
  }
}

/** Runs `task` on every item, with up to `width` in flight. */
export async function forEachAhead<T>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  task: (item: T) => Promise<unknown>,
): Promise<void> {
  for await (const _ of mapAhead(items, width, task));
}

/** `Promise.all`, except that it waits for the others before it throws. */
export async function settleAll(tasks: readonly Promise<unknown>[]): Promise<void> {
  for (const result of await Promise.allSettled(tasks)) if (result.status === 'rejected') throw result.reason
}

export async function collect<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = []
  for await (const item of items) all.push(item)
  return all
}

/** Settles as `promise` does, or rejects as soon as `signal` aborts. */
export function abortable<T>(promise: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return promise
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(abortError(signal))
    if (signal.aborted) abort()
    signal.addEventListener('abort', abort, { once: true })
    promise.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort))
  })
}

/**
 * Calls `then` after `ms`, unless the function that this gives is called first. The time is counted in steps, so that a
 * pause of this process uses up only one of them, and is not taken for the slowness of what it waits for.
 */
export function afterRunningFor(ms: number, then: () => void): () => void {
  let stepsLeft = Math.max(1, Math.min(5, Math.floor(ms)), Math.ceil(ms / MAX_STEP_MS))
  const timer = setInterval(() => {
    if (--stepsLeft > 0) return
    clearInterval(timer)
    then()
  }, ms / stepsLeft)
  return () => clearInterval(timer)
}

/** Whether `promise` settles within `ms` of this process's running. */
export function settlesWithin(promise: Promise<unknown>, ms: number): Promise<boolean> {
  return new Promise((resolve) => {
    const stop = afterRunningFor(ms, () => resolve(false))
    const settled = (): void => {
      stop()
      resolve(true)
    }
    promise.then(settled, settled)
  })
}

/** A function that makes one value for each key, on first use. */
export function onePer<Key extends object, Value>(make: (key: Key) => Value): (key: Key) => Value {
  const values = new WeakMap<Key, Value>()
  return (key) => {
    const value = values.get(key) ?? make(key)
    values.set(key, value)
    return value
  }
}
