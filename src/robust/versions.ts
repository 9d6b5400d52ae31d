import { type Content, type Head, successor } from './head-format.js'
import type { StateKeeper } from './owner-state.js'
import type { StoredHead } from './stored-heads.js'
import type { Transaction } from './transaction.js'

/** The versions that one writer adds to a file. Each of them marks every span that the owner knows to be revealed. */
export class Versions {
  /** The head that the writer found on the store. */
  readonly stored: StoredHead
  /** That head with the owner's revealed spans marked. The writer works from this one. */
  readonly head: Head
  readonly #transaction: Transaction
  readonly #state: StateKeeper
  #latest: Head

  constructor(transaction: Transaction, state: StateKeeper, stored: StoredHead) {
    this.stored = stored
    this.head = state.mark(stored.head)
    this.#transaction = transaction
    this.#state = state
    this.#latest = stored.head
  }

  get latest(): Head {
    return this.#latest
  }

  async commit({ spans, extents }: Content): Promise<void> {
    const { file, settings } = this.#latest
    const next = this.#state.mark({ ...successor(file, [this.#latest]), settings, spans, extents })
    this.#latest = next
    await this.#transaction.commit(next)
  }

  /** Writes the head anew even if nothing has changed, and has all that earlier writers left removed afterwards. */
  commitAndSweep(changed: Content | undefined): Promise<void> {
    this.#transaction.sweep = true
    return changed || this.#lacksMarks() ? this.commit(changed ?? this.#latest) : this.#transaction.commit(this.#latest)
  }

  /** For work that has failed: puts its marks on the store if it still can, for readers that have another state. */
  async commitMarks(): Promise<void> {
    if (this.#lacksMarks() && this.#transaction.canCommit) await this.commit(this.#latest)
  }

  #lacksMarks(): boolean {
    return this.#state.mark(this.#latest) !== this.#latest
  }
}
