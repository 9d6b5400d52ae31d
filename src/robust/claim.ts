// Lets one writer at a time change a file, on a store that has no compare-and-swap. Each writer announces a numbered
// turn in a claim, and waits while another's claim is alive. The waiting only avoids wasted work. Safety comes from the
// turns: a writer that is wrongly taken for dead sees a higher turn when it commits, and fails.
import { randomInt } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { ignore } from '../common/async.js'
import { type Format, toHex, Writer } from '../common/codec.js'
import { seal, unseal } from '../common/crypto.js'
import { TallystickError, throwIfAborted } from '../common/errors.js'
import { hasEnded, instanceName, processName } from '../common/process.js'
import { CLAIMS, HEADS, MAX_TURN, newStamp } from './object-names.js'
import type { Operation } from './operation.js'
import { listTurns, readRecord } from './stored-heads.js'

const CLAIM_FORMAT: Format = { magic: 'TSRC', version: 1, label: 'robust claim' }
const MAX_CLAIM_BYTES = 1024
const MAX_PAUSE_MS = 1000
/** A claim that stays the same for this long is taken for dead. Its holder renews it three times as often. */
export const DEFAULT_PATIENCE_MS = 30_000

const held = new Set<string>()

function isKnownDead(op: Operation, name: string, sealed: Uint8Array): boolean {
  try {
    const reader = unseal(op.key, CLAIM_FORMAT, name, sealed)
    const [process, instance] = [reader.text(), reader.text()]
    return instance === instanceName() ? !held.has(name) : hasEnded(process)
  } catch {
    return false
  }
}

/** Watches other writers' claims. */
class Rivals {
  readonly #op: Operation
  readonly #patienceMs: number
  readonly #seen = new Map<string, { readonly content: string; readonly since: number }>()

  constructor(op: Operation, patienceMs: number) {
    this.#op = op
    this.#patienceMs = patienceMs
  }

  /**
   * The highest turn of any claim or head, ignoring the claim `own`, and whether there are claims of living writers and
   * of dead ones.
   */
  async look(own?: string): Promise<{ turn: number; alive: boolean; dead: boolean }> {
    // Claims are listed before heads. A writer removes its claim only after writing its head, so in this order a writer
    // that finishes meanwhile shows in one of the two listings.
    const claims = await listTurns(this.#op, CLAIMS)
    claims.delete(own ?? '')
    const turn = Math.max(0, ...claims.values(), ...(await listTurns(this.#op, HEADS)).values())
    const found = { turn, alive: false, dead: false }
    for (const name of claims.keys()) found[(await this.#isAlive(name)) ? 'alive' : 'dead'] = true
    return found
  }

  async #isAlive(name: string): Promise<boolean> {
    const sealed = await readRecord(this.#op, name, MAX_CLAIM_BYTES)
    if (typeof sealed !== 'string' && isKnownDead(this.#op, name, sealed)) return false
    const content = typeof sealed === 'string' ? sealed : toHex(sealed)
    const seen = this.#seen.get(name)
    if (seen?.content === content) return performance.now() - seen.since < this.#patienceMs
    this.#seen.set(name, { content, since: performance.now() })
    return true
  }
}

/** The right to write heads `turn` and `turn + 1`. */
export class Claim {
  readonly turn: number
  /** Whether an earlier writer died, and may have left objects behind. */
  followsCrash = false
  readonly #op: Operation
  readonly #name: string
  #beats = 0
  #timer: NodeJS.Timeout | undefined
  #renewal: Promise<void> | undefined

  private constructor(op: Operation, turn: number) {
    if (turn >= MAX_TURN) throw new TallystickError('STORE_FAULT', 'The store lists a writer with an impossible turn.')
    this.#op = op
    this.turn = turn
    this.#name = CLAIMS + newStamp(turn)
    held.add(this.#name)
  }

  /**
   * Takes a claim, waiting up to twice `patienceMs` for other writers. It looks once more after that time, in case this
   * process was suspended and the others have long finished.
   */
  static async take(op: Operation, patienceMs: number): Promise<Claim> {
    const rivals = new Rivals(op, patienceMs)
    let deadline = Number.POSITIVE_INFINITY
    for (let pause = 8; ; pause = Math.min(MAX_PAUSE_MS, 2 * pause)) {
      const isLast = performance.now() >= deadline
      const { turn, alive } = await rivals.look()
      const claim = alive ? undefined : new Claim(op, turn - (turn % 2) + 2)
      if (claim && (await claim.#assert(rivals, patienceMs))) return claim
      if (isLast) break
      deadline = Math.min(deadline, performance.now() + 2 * patienceMs)
      await sleep(randomInt(Math.ceil(Math.min(pause, patienceMs / 4))), undefined, { signal: op.signal }).catch(ignore)
      throwIfAborted(op.signal)
    }
    throw new TallystickError('CONFLICT', 'Another writer is changing the file. Nothing was changed: try again later.')
  }

  /**
   * Writes the claim and then looks for rivals. Of two writers that both do this, at least one sees the other and
   * withdraws.
   */
  async #assert(rivals: Rivals, patienceMs: number): Promise<boolean> {
    try {
      await this.#write()
      const { turn, alive, dead } = await rivals.look(this.#name)
      if (alive || turn >= this.turn) return false
      this.followsCrash = dead
      this.#timer = setInterval(() => this.#renew(), patienceMs / 3).unref()
      return true
    } finally {
      if (!this.#timer) await this.end('release')
    }
  }

  #write(): Promise<void> {
    const body = new Writer()
      .text(processName())
      .text(instanceName())
      .uint(this.#beats++)
      .finish()
    return this.#op.store.write(this.#name, seal(this.#op.key, CLAIM_FORMAT, this.#name, body))
  }

  #renew(): void {
    this.#renewal ??= this.#write()
      .catch(ignore)
      .finally(() => {
        this.#renewal = undefined
      })
  }

  /** Whether a later writer has begun. If none has, every later one will see what this one has written. */
  async isOvertaken(op: Operation): Promise<boolean> {
    const isAbove = async (prefix: string): Promise<boolean> =>
      Math.max(...(await listTurns(op, prefix)).values()) > this.turn + 1
    for (let pause = 10; ; pause *= 4) {
      const claimed = await isAbove(CLAIMS)
      if (await isAbove(HEADS)) return true
      if (!claimed || pause > MAX_PAUSE_MS) return claimed
      // A rival that has only just seen this claim is about to withdraw its own.
      await sleep(pause)
    }
  }

  /** A claim that is left keeps its turn from being used again, and tells the next writer to sweep. */
  async end(how: 'release' | 'leave'): Promise<void> {
    clearInterval(this.#timer)
    await this.#renewal
    if (how === 'release') await this.#op.store.delete(this.#name).catch(ignore)
    held.delete(this.#name)
  }
}
