import type { CallOptions } from '../common/async.js'
import { codeOf } from '../common/errors.js'
import { SLOT_BYTES } from '../kernels/robust.js'
import type { Store } from '../stores/store.js'
import type { BlockObject } from './object-names.js'

/** What a read found an object to be. Its blocks are judged by their tags. */
export type Condition = 'whole' | 'wrong-size' | 'missing' | 'unreadable'

export function conditionOf(object: BlockObject, size: number | 'missing' | 'unreadable'): Condition {
  if (typeof size === 'string') return size
  return size === object.blocks * SLOT_BYTES ? 'whole' : 'wrong-size'
}

/** A named set of buffers that a loop reuses in rotation. Loops that run at the same time need different rings. */
export interface Ring {
  readonly name: string
  readonly buffers: number
  readonly blocks: number
}

/**
 * Adding a batch to a span's parity passes over all of that parity, which is far larger than the CPU's cache. Large
 * batches make for few passes, so these hold four stripes of a full span.
 */
export const WRITING: Ring = { name: 'write', buffers: 2, blocks: 4096 }
export const SURVEYING: Ring = { name: 'survey', buffers: 1, blocks: WRITING.blocks }
export const READING: Ring = { name: 'read', buffers: 3, blocks: 1024 }

/** What a survey of a whole span found. */
export interface SurveyOutcome {
  readonly stamp: string
  readonly hasLoss: boolean
  /** The objects that the store did not have. */
  readonly missing: readonly string[]
}

/** The context of one call on a file: its store, key and signal, and the buffers that its steps share. */
export class Operation {
  readonly store: Store
  readonly key: Uint8Array
  readonly signal: AbortSignal | undefined
  /** Awaited after every survey, before anything acts on its result. */
  onSurvey: ((outcome: SurveyOutcome) => Promise<void>) | undefined
  /** The writer's turn, once it has one. */
  turn = 0
  /** The objects that this call has made, or tried to. */
  readonly created: string[] = []
  /** The bytes of blocks asked for. */
  bytesRead = 0
  readonly #onProgress: CallOptions['onProgress']
  readonly #buffers = new Map<string, Uint8Array>()
  #done = 0

  constructor(store: Store, key: Uint8Array, options: CallOptions = {}) {
    this.store = store
    this.key = key
    this.signal = options.signal
    this.#onProgress = options.onProgress
  }

  advance(bytes: number, total: number | undefined): void {
    this.#done += bytes
    this.#onProgress?.({ done: this.#done, ...(total !== undefined && { total }), unit: 'bytes' })
  }

  /**
   * A buffer of `slots` slots, not cleared. Asking for a name again reuses its memory and so invalidates the earlier
   * buffer. That keeps memory level however many spans there are.
   */
  buffer(name: string, slots: number): Uint8Array {
    let buffer = this.#buffers.get(name)
    if (!buffer || buffer.length < slots * SLOT_BYTES) {
      buffer = new Uint8Array(slots * SLOT_BYTES)
      this.#buffers.set(name, buffer)
    }
    return buffer.subarray(0, slots * SLOT_BYTES)
  }

  /** Fills `slots` with an object's sealed blocks from `block` on, and with zeros where the store has none. */
  async readSlots(object: BlockObject, block: number, slots: Uint8Array): Promise<Condition> {
    const offset = (block - object.first) * SLOT_BYTES
    this.bytesRead += slots.length
    const size = await this.store.read(object.name, offset, slots, { signal: this.signal }).then(
      (found) => found ?? ('missing' as const),
      (error) => (codeOf(error) === 'STORE_FAULT' ? ('unreadable' as const) : this.#abandon(error)),
    )
    slots.fill(0, typeof size === 'number' ? Math.max(0, size - offset) : 0)
    return conditionOf(object, size)
  }

  create(name: string, bytes: Uint8Array): Promise<void> {
    this.created.push(name)
    return this.store.write(name, bytes, { signal: this.signal }).catch((error) => this.#abandon(error))
  }

  /**
   * Drops all buffers after a failed store call, and throws its error. The store may still be using that call's buffer,
   * and the operation can outlive the error if another step met damage first. Reusing the buffer could then show the
   * store plaintext, or let it overwrite blocks that were already found authentic.
   */
  #abandon(error: unknown): never {
    this.#buffers.clear()
    throw error
  }
}

/** The slots `from` up to `to` of a buffer. */
export function slotsAt(slots: Uint8Array, from: number, to: number = from + 1): Uint8Array {
  return slots.subarray(from * SLOT_BYTES, to * SLOT_BYTES)
}

export function sequence(first: number, count: number): Uint32Array {
  return new Uint32Array(count).map((_, i) => first + i)
}
