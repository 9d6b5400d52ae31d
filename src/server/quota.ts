import { ignore } from '../common/async.js'
import { codeOf, TallystickError } from '../common/errors.js'
import type { Store } from '../stores/store.js'

/** Keeps the sum of the objects' sizes under a limit. It lists the store once, so every later change must use it. */
export class Quota {
  readonly limitBytes: number
  readonly #store: Store
  /** The latest change to each name. The next waits for it, since two at once would both subtract the old size. */
  readonly #changing = new Map<string, Promise<void>>()
  #usedBytes = 0

  private constructor(store: Store, limitBytes: number) {
    this.#store = store
    this.limitBytes = limitBytes
  }

  static async count(store: Store, limitBytes: number): Promise<Quota> {
    const quota = new Quota(store, limitBytes)
    for await (const { bytes } of store.list('')) quota.#usedBytes += bytes
    return quota
  }

  get usedBytes(): number {
    return this.#usedBytes
  }

  /**
   * Runs `task`, after which the object `name` has `bytes` bytes. A change that does not enlarge the object is allowed
   * even over the quota, so that a full store can be repaired.
   */
  async change(name: string, bytes: number, task: () => Promise<void>): Promise<void> {
    const result = (this.#changing.get(name) ?? Promise.resolve()).then(() => this.#apply(name, bytes, task))
    const settled = result.catch(ignore)
    this.#changing.set(name, settled)
    await settled
    if (this.#changing.get(name) === settled) this.#changing.delete(name)
    return result
  }

  async #apply(name: string, bytes: number, task: () => Promise<void>): Promise<void> {
    const before = await this.#sizeOf(name)
    const reserved = Math.max(0, bytes - before)
    if (reserved > 0 && this.#usedBytes + reserved > this.limitBytes) {
      throw new TallystickError('STORE_FULL', `The quota of ${this.limitBytes} bytes is used up.`)
    }
    this.#usedBytes += reserved
    let after = bytes
    try {
      await task()
    } catch (error) {
      // A change can fail after it has taken effect.
      after = await this.#sizeOf(name).catch(() => before)
      throw error
    } finally {
      this.#usedBytes = Math.max(0, this.#usedBytes + after - before - reserved)
    }
  }

  async #sizeOf(name: string): Promise<number> {
    try {
      return (await this.#store.read(name, 0, new Uint8Array(0))) ?? 0
    } catch (error) {
      // An unreadable object must remain replaceable.
      if (codeOf(error) === 'STORE_FAULT') return 0
      throw error
    }
  }
}
