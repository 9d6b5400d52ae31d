// The order of a change: a claim, new objects, the head's copies, and only then the removal of what is left over.
import { forEachAhead } from '../common/async.js'
import { messageOf, TallystickError } from '../common/errors.js'
import { removeHalfWritten } from '../stores/objects.js'
import { Claim } from './claim.js'
import { type Head, objectsOf } from './head-format.js'
import { CLAIMS, HEADS, headNames, ROOT, turnOf } from './object-names.js'
import { Operation } from './operation.js'
import { listTurns, type StoredHead, sealHead } from './stored-heads.js'

const DELETES_AT_ONCE = 16

export class Transaction {
  /** Set by work that wants every object of a dead writer found and removed. */
  sweep: boolean
  /** Objects that the head before this transaction needed. */
  replaced: Iterable<string> = []
  readonly #op: Operation
  /** The same store without the abort signal, for steps that must finish after an abort. */
  readonly #steady: Operation
  readonly #claim: Claim
  readonly #onCommit: (stored: StoredHead) => Promise<void>
  #committed: StoredHead | undefined
  /** True while the store may hold a head that was not confirmed. */
  #inDoubt = false
  /** True from the start of a commit until it has succeeded. */
  #failed = false

  private constructor(op: Operation, claim: Claim, onCommit: (stored: StoredHead) => Promise<void>) {
    this.#op = op
    this.#steady = new Operation(op.store, op.key)
    this.#claim = claim
    this.#onCommit = onCommit
    this.sweep = claim.followsCrash
    op.turn = claim.turn
  }

  /** Runs `work` as the file's only writer. It reads the head anew, and may `commit` twice. */
  static async run<T>(
    op: Operation,
    patienceMs: number,
    onCommit: (stored: StoredHead) => Promise<void>,
    work: (transaction: Transaction) => Promise<T>,
  ): Promise<T> {
    const transaction = new Transaction(op, await Claim.take(op, patienceMs), onCommit)
    try {
      return await work(transaction)
    } finally {
      await transaction.#end()
    }
  }

  /** False once both of the claim's turns are used, or a commit has failed. */
  get canCommit(): boolean {
    return !this.#failed && this.#committed?.turn !== this.#claim.turn + 1
  }

  async commit(head: Head): Promise<void> {
    if (!this.canCommit) throw new RangeError('Internal error: the writer has no turn left.')
    this.#failed = true
    const stored = { head, turn: this.#claim.turn + (this.#committed ? 1 : 0) }
    const copies = sealHead(this.#op, stored)
    if (await this.#claim.isOvertaken(this.#op)) {
      throw new TallystickError('CONFLICT', 'Another writer took over the file. Nothing was changed: try again.')
    }
    this.#inDoubt = true
    try {
      await forEachAhead(copies, copies.length, ([name, bytes]) => this.#op.store.write(name, bytes))
      if (await this.#claim.isOvertaken(this.#steady)) {
        throw new TallystickError('CONFLICT', 'Another writer took over the file.')
      }
    } catch (cause) {
      const code = cause instanceof TallystickError ? cause.code : 'STORE_UNREACHABLE'
      const advice = 'The change was made whole or not at all: read the file to see which.'
      throw new TallystickError(code, `${messageOf(cause)} ${advice}`, { cause })
    }
    this.#inDoubt = false
    this.#failed = false
    this.#committed = stored
    await this.#onCommit(stored)
  }

  /**
   * The objects to remove. A writer that has not committed removes only what it made itself. One that has may also
   * remove others' objects that its head does not need, because every later head descends from its own.
   */
  async *#garbage(): AsyncGenerator<string> {
    const committed = this.#committed
    if (!committed) return yield* this.#op.created
    const needed = new Set([...objectsOf(committed.head), ...headNames(committed.turn)])
    const isGarbage = (name: string): boolean =>
      !needed.has(name) && !name.startsWith(CLAIMS) && (turnOf(name) ?? Number.POSITIVE_INFINITY) <= committed.turn
    const listed = this.sweep ? [] : (await listTurns(this.#steady, HEADS)).keys()
    yield* [...listed, ...this.replaced, ...this.#op.created].filter(isGarbage)
    if (this.sweep) for await (const { name } of this.#op.store.list(ROOT)) if (isGarbage(name)) yield name
  }

  async #removeGarbage(): Promise<void> {
    const { store } = this.#op
    await forEachAhead(this.#garbage(), DELETES_AT_ONCE, (name) => store.delete(name))
    if (!this.#committed || !this.sweep) return
    await removeHalfWritten(store)
    for (const [name, turn] of await listTurns(this.#steady, CLAIMS)) {
      if (turn < this.#claim.turn) await store.delete(name)
    }
  }

  /**
   * Cleans up and ends the claim. If cleaning fails or is unsafe, the claim stays, which tells the next writer to do
   * it.
   */
  async #end(): Promise<void> {
    const clean =
      !this.#inDoubt &&
      (await this.#removeGarbage().then(
        () => true,
        () => false,
      ))
    await this.#claim.end(clean ? 'release' : 'leave')
  }
}
