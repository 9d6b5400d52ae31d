import { forEachAhead, ignore } from '../common/async.js'
import { BLOCK_BYTES, SLOT_BYTES, sealSlots } from '../kernels/robust.js'
import type { Extent } from './extents.js'
import { MAX_OBJECT_BLOCKS } from './head-format.js'
import { dataObject, newStamp } from './object-names.js'
import { type Operation, sequence, slotsAt, WRITING } from './operation.js'
import type { Parity } from './parity.js'
import { groupsFor, type RobustSettings } from './shape-and-risk.js'

/**
 * The blocks that are sealed and written together. It is a multiple of every object size, so no object straddles two
 * batches.
 */
const BATCH_BLOCKS = WRITING.blocks
/** Most edits write no more blocks than this, so the buffer starts at this size instead of a whole batch. */
const SMALL_BLOCKS = 32
const OBJECTS_AT_ONCE = 8

export interface WriterOptions {
  readonly settings: RobustSettings
  /** The stamp of the span that the extents will name. */
  readonly span: string
  /** The blocks that the span is thought to end up with, or 0. */
  readonly expected: number
  /** If given, the first `expected` blocks are added to this parity as they are written. */
  readonly parity?: Parity
}

/** Cuts bytes into blocks with ids from 0, seals them and writes them. After a failure, call `settle`. */
export class BlockWriter {
  readonly #op: Operation
  readonly #options: WriterOptions
  readonly #writes: {
    readonly stamp: string
    readonly objectBlocks: number
    readonly start: number
    blocks: number
  }[] = []
  readonly #runs: { readonly end: number; readonly fill: number }[] = []
  readonly #running: Promise<void>[] = []
  #slots: Uint8Array | undefined
  #batches = 0
  /** `#blocks` counts the finished blocks, and `#fill` the bytes in the block being filled. */
  #blocks = 0
  #fill = 0

  constructor(op: Operation, options: WriterOptions) {
    this.#op = op
    this.#options = options
  }

  async push(bytes: Uint8Array): Promise<void> {
    for (let done = 0; done < bytes.length; ) {
      if (this.#fill === BLOCK_BYTES && this.#endBlock()) await this.#flush()
      const part = bytes.subarray(done, done + BLOCK_BYTES - this.#fill)
      this.#room().set(part, (this.#blocks % BATCH_BLOCKS) * SLOT_BYTES + this.#fill)
      this.#fill += part.length
      done += part.length
    }
  }

  /** Pads the last block, so that the next bytes begin a new extent. */
  async endRun(): Promise<void> {
    if (this.#fill === 0) return
    this.#runs.push({ end: this.#blocks + 1, fill: this.#fill })
    const start = (this.#blocks % BATCH_BLOCKS) * SLOT_BYTES
    this.#slots?.fill(0, start + this.#fill, start + BLOCK_BYTES)
    if (this.#endBlock()) await this.#flush()
  }

  /** Resolves, once all is durable, to the extents of each run. */
  async finish(): Promise<Extent[][]> {
    await this.endRun()
    await this.#flush()
    await Promise.all(this.#running)
    return this.#runs.map(({ end, fill }, run) =>
      this.#writes.flatMap(({ start, ...write }) => {
        const from = Math.max(start, this.#runs[run - 1]?.end ?? 0)
        const to = Math.min(start + write.blocks, end)
        const extent = { span: this.#options.span, firstId: from, write, first: from - start, count: to - from }
        return from < to ? [{ ...extent, fill: to === end ? fill : BLOCK_BYTES }] : []
      }),
    )
  }

  /** Waits until nothing is in flight. */
  async settle(): Promise<void> {
    await Promise.allSettled(this.#running)
  }

  /** The current batch's buffer, grown if need be so that it has a slot for the block being filled. */
  #room(): Uint8Array {
    const small = this.#blocks < SMALL_BLOCKS
    if (this.#slots && (small || this.#slots.length === BATCH_BLOCKS * SLOT_BYTES)) return this.#slots
    const slots = this.#op.buffer(
      `${WRITING.name} ${this.#batches % WRITING.buffers}`,
      small ? SMALL_BLOCKS : BATCH_BLOCKS,
    )
    if (this.#slots) slots.set(this.#slots)
    this.#slots = slots
    return slots
  }

  /** Finishes the current block, and says whether that has filled the batch. */
  #endBlock(): boolean {
    this.#fill = 0
    return ++this.#blocks % BATCH_BLOCKS === 0
  }

  /** An object covers at most two thirds of d stripes, so that its loss can be healed. */
  #objectBlocks(): number {
    const { settings, expected } = this.#options
    const groups = groupsFor(settings, Math.max(expected, this.#blocks))
    return Math.min(MAX_OBJECT_BLOCKS, 2 ** Math.floor(Math.log2(groups * Math.floor((2 * settings.groupParity) / 3))))
  }

  async #flush(): Promise<void> {
    if (!this.#slots) return
    const start = this.#batches++ * BATCH_BLOCKS
    const stored = this.#store(slotsAt(this.#slots, 0, this.#blocks - start), start, this.#blocks - start)
    this.#slots = undefined
    stored.catch(ignore)
    this.#running.push(stored)
    if (this.#running.length >= WRITING.buffers) await this.#running.shift()
  }

  async #store(slots: Uint8Array, start: number, count: number): Promise<void> {
    const { parity, expected } = this.#options
    const objectBlocks = this.#objectBlocks()
    let write = this.#writes.at(-1)
    if (write?.objectBlocks !== objectBlocks) {
      write = { stamp: newStamp(this.#op.turn), objectBlocks, start, blocks: 0 }
      this.#writes.push(write)
    }
    const first = write.blocks
    write.blocks += count
    const objects = Array.from({ length: Math.ceil(count / objectBlocks) }, (_, index) =>
      dataObject(this.#op.key, write, first + index * objectBlocks),
    )
    if (start + count <= expected) await parity?.add(slots, sequence(start, count))
    await forEachAhead(objects, OBJECTS_AT_ONCE, async (object) => {
      const own = slotsAt(slots, object.first - first, object.first - first + object.blocks)
      await sealSlots(object.key, object.first, own)
      await this.#op.create(object.name, own)
    })
  }
}
