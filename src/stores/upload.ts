import { Readable } from 'node:stream'
import type { TallystickError } from '../common/errors.js'
import { Allowance } from './allowance.js'
import { fault } from './reply.js'
import type { StoreOptions } from './store.js'

const PIECE_BYTES = 256 << 10
const STEP_MS = 1000

/**
 * A request's body, sent as copies. A store can reply before it has read everything, and the caller then reuses its
 * buffer: what it puts there next must not follow down the socket.
 */
export class Upload {
  readonly #data: Uint8Array
  readonly #onMoved: StoreOptions['onMoved']
  #sent = 0
  #stopped = false
  #timer: NodeJS.Timeout | undefined

  constructor(data: Uint8Array, onMoved: StoreOptions['onMoved']) {
    this.#data = data
    this.#onMoved = onMoved
  }

  get isOnePiece(): boolean {
    return this.#data.length <= PIECE_BYTES
  }

  /** The error for a reply that has come too soon to be true, if it has. */
  faultIn(status: number): TallystickError | undefined {
    const isComplete = this.#sent >= this.#data.length
    return status >= 300 || isComplete ? undefined : fault('it accepts an object that has not yet been sent')
  }

  whole(): Buffer {
    return this.#next()
  }

  /** Calls `onStalled` if, once the first piece is asked for, the rest and the reply fall `graceMs` behind. */
  pieces(graceMs: number, onStalled: () => void): Readable {
    return Readable.from(this.#pieces(graceMs, onStalled), { highWaterMark: 1 })
  }

  stop(): void {
    this.#stopped = true
    clearInterval(this.#timer)
  }

  #next(): Buffer {
    const piece = Buffer.from(this.#data.subarray(this.#sent, this.#sent + PIECE_BYTES))
    this.#sent += piece.length
    this.#onMoved?.(piece.length)
    return piece
  }

  *#pieces(graceMs: number, onStalled: () => void): Generator<Buffer> {
    const allowance = new Allowance(graceMs, this.#data.length)
    if (!this.#stopped) this.#timer = setInterval(() => allowance.step(STEP_MS) || onStalled(), STEP_MS)
    while (this.#sent < this.#data.length && !this.#stopped) {
      const piece = this.#next()
      allowance.moved(piece.length)
      yield piece
    }
  }
}
