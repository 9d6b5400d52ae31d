import { codeOf } from '../common/errors.js'
import { compareNames } from '../common/file-names.js'
import type { FileInfo, Vault } from '../index.js'

/** The stored file with this name, if there is one. */
export function fileNamed(vault: Vault, name: string): Promise<FileInfo | undefined> {
  return vault.stat(name).catch((error) => (codeOf(error) === 'NOT_FOUND' ? undefined : Promise.reject(error)))
}

/** Looks names up in a listing, in one pass. They must be asked for in the listing's order. */
export class Cursor<Item extends { readonly name: string }> {
  readonly #items: AsyncIterator<Item>
  #next: IteratorResult<Item> | undefined

  constructor(items: AsyncIterator<Item>) {
    this.#items = items
  }

  /** Whether the listing has nothing more. */
  async isSpent(): Promise<boolean> {
    this.#next ??= await this.#items.next()
    return this.#next.done === true
  }

  async find(name: string): Promise<Item | undefined> {
    this.#next ??= await this.#items.next()
    while (!this.#next.done && compareNames(this.#next.value.name, name) < 0) this.#next = await this.#items.next()
    return !this.#next.done && this.#next.value.name === name ? this.#next.value : undefined
  }
}
