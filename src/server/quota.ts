import { Turns } from '../common/async.js'
import { codeOf, TallystickError } from '../common/errors.js'
import type { Store } from '../stores/store.js'

/** Keeps the sum of the objects' sizes under a limit. It lists the store once, so every later change must use it. */
export class Quota {
  readonly limitBytes: number
  readonly #store: Store
  readonly #expire: (() => Promise<void>) | undefined
  /** Two changes to one name at once would both subtract the old size. */
  readonly #changes = new Turns<string>()
  #usedBytes = 0

  private constructor(store: Store, limitBytes: number, expire: (() => Promise<void>) | undefined) {
    this.#store = store
    this.limitBytes = limitBytes
    this.#expire = expire
  }

  /** `expire` is for a store that retains. No change frees anything there, and this frees what has had its time. */
  static async count(store: Store, limitBytes: number, expire?: () => Promise<void>): Promise<Quota> {
    const quota = new Quota(store, limitBytes, expire)
    for await (const { bytes } of store.list('')) quota.#usedBytes += bytes
    return quota
  }

  get usedBytes(): number {
    return this.#usedBytes
  }

  free(bytes: number): void {
    this.#usedBytes = Math.max(0, this.#usedBytes - bytes)
  }

  /**
   * Runs `task`, after which the object `name` has `bytes` bytes. A change that adds nothing is allowed even over the
   * quota, so that a full store can be repaired.
   */
  change(name: string, bytes: number, task: () => Promise<void>): Promise<void> {
    return this.#changes.run(name, () => this.#apply(name, bytes, task))
  }

  async #apply(name: string, bytes: number, task: () => Promise<void>): Promise<void> {
    const before = this.#expire ? 0 : await this.#sizeOf(name)
    const reserved = Math.max(0, bytes - before)
    const fits = (): boolean => reserved === 0 || this.#usedBytes + reserved <= this.limitBytes
    if (!fits()) await this.#expire?.()
    if (!fits()) {
      const kept = this.#expire ? ' What is deleted counts until it expires.' : ''
      throw new TallystickError('STORE_FULL', `The quota of ${this.limitBytes} bytes is used up.${kept}`)
    }
    this.#usedBytes += reserved
    let after = bytes
    try {
      await task()
    } catch (error) {
      // A change can fail after it has taken effect, or in a store that retains, after it has kept a second copy.
      after = await this.#sizeOf(name).catch(() => before)
      throw error
    } finally {
      this.free(before + reserved - after)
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
