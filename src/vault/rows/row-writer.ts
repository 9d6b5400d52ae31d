import { ignore } from '../../common/async.js'
import { at } from '../../common/check.js'
import { TallystickError, throwIfAborted } from '../../common/errors.js'
import { deal } from '../../kernels/rows.js'
import { BLOCK_BYTES } from '../../stores/store.js'
import { FINGERPRINT_BYTES, objectBytes } from '../../stores/vault-objects.js'
import { codingOf, spanOf } from '../format/coding.js'
import type { Extent } from '../format/extents.js'
import { MAX_FILE_ROWS, PAYLOAD_BYTES, type Segment } from '../format/geometry.js'
import type { Secrets } from '../format/keys.js'
import { BufferPool, type BufferPools } from './buffers.js'

/** Segments being sealed or written while the next one fills. One more is a tenth faster, but can pass 256 MiB. */
const IN_FLIGHT = 2
/** Buffers start small and grow by this factor, so that a small file never pays for a whole segment. */
const GROWTH = 8
/** Bytes copied before the event loop gets a turn, for sources that never wait. */
const YIELD_BYTES = 2 << 20
/** Fewer bytes than this are copied sooner than the buffers are handed to the addon. */
const NATIVE_COPY_BYTES = 64 << 10

function shrank(): TallystickError {
  return new TallystickError('INVALID_ARGUMENT', 'The data shrank while it was being read.')
}

/** Rows that one call to `add` made. */
export type Run = Pick<Extent, 'row' | 'rows' | 'bytes'>

/** Where the sealed segments of one write go. */
export interface SegmentSink {
  /** The write's id, from which its key derives. It must never have been used before. */
  readonly write: string
  readonly signal: AbortSignal | undefined
  /** Makes each column's object durable. Gives the columns that failed, whose stores may still hold their buffers. */
  take(segment: Segment, objects: readonly Uint8Array[], fingerprints: Uint8Array): Promise<number[]>
}

/** Cuts bytes into the rows and segments of one write, seals them, and hands them to a sink. */
export class RowWriter {
  readonly #vault: Secrets
  readonly #sink: SegmentSink
  readonly #pool: BufferPool
  readonly #sharesPool: boolean
  readonly #flying: Promise<void>[] = []
  /** The segment being filled: one buffer for each column, with room for `#capacityRows`. */
  #buffers: Uint8Array[] = []
  #capacityRows = 0
  #filledBytes = 0
  #flushedRows = 0

  constructor(vault: Secrets, sink: SegmentSink, pools?: BufferPools) {
    this.#vault = vault
    this.#sink = sink
    const capacity = objectBytes(vault.geometry.segmentRows)
    this.#pool = pools?.of(capacity) ?? new BufferPool(capacity)
    this.#sharesPool = pools !== undefined
  }

  /** Writes the chunks as a run that begins in a new row. */
  async add(chunks: AsyncIterable<Uint8Array>): Promise<Run> {
    const { rowBytes, segmentRows } = this.#vault.geometry
    const row = this.#flushedRows + this.#filledBytes / rowBytes
    let bytes = 0
    let unbrokenBytes = 0
    for await (const chunk of chunks) {
      for (let rest = chunk; rest.length > 0; ) {
        if (this.#filledBytes === segmentRows * rowBytes) await this.#flush()
        const copied = this.#copy(rest.subarray(0, YIELD_BYTES))
        rest = rest.subarray(copied)
        bytes += copied
        unbrokenBytes += copied
        if (unbrokenBytes < YIELD_BYTES) continue
        unbrokenBytes = 0
        await new Promise(setImmediate)
      }
    }
    // Padding is zeros, whatever the buffers held before.
    this.#copy(new Uint8Array((rowBytes - (bytes % rowBytes)) % rowBytes))
    return { row, rows: Math.ceil(bytes / rowBytes), bytes }
  }

  /** Waits until every row is durable. Gives the fields that the runs need in order to be extents. */
  async finish(): Promise<Pick<Extent, 'write' | 'writeRows'>> {
    if (this.#filledBytes > 0) await this.#flush()
    for (const segment of this.#flying) await segment
    if (!this.#sharesPool) this.#pool.clear()
    return { write: this.#sink.write, writeRows: this.#flushedRows }
  }

  /** Waits until nothing of this write is still on its way to a store. */
  async settle(): Promise<void> {
    await Promise.allSettled(this.#flying)
  }

  /** Copies as much as the segment has room for into its data blocks. */
  #copy(bytes: Uint8Array): number {
    const { dataColumns, rowBytes, segmentRows } = this.#vault.geometry
    const count = Math.min(bytes.length, segmentRows * rowBytes - this.#filledBytes)
    this.#reserve(Math.ceil((this.#filledBytes + count) / rowBytes))
    if (count < NATIVE_COPY_BYTES) this.#copyByBlocks(bytes, count)
    else if (deal(bytes.subarray(0, count), this.#buffers.slice(0, dataColumns), this.#filledBytes) < count)
      throw shrank()
    this.#filledBytes += count
    return count
  }

  #copyByBlocks(bytes: Uint8Array, count: number): void {
    const { dataColumns } = this.#vault.geometry
    for (let done = 0; done < count; ) {
      const block = Math.floor((this.#filledBytes + done) / PAYLOAD_BYTES)
      const within = this.#filledBytes + done - block * PAYLOAD_BYTES
      const part = bytes.subarray(done, Math.min(count, done + PAYLOAD_BYTES - within))
      if (part.length === 0) throw shrank()
      at(this.#buffers, block % dataColumns).set(part, Math.floor(block / dataColumns) * BLOCK_BYTES + within)
      done += part.length
    }
  }

  #reserve(rows: number): void {
    if (rows <= this.#capacityRows) return
    const { columns, dataColumns, segmentRows } = this.#vault.geometry
    const wanted = Math.max(rows, GROWTH * this.#capacityRows)
    const capacityRows = this.#flushedRows > 0 || wanted > segmentRows / 4 ? segmentRows : wanted
    this.#buffers = Array.from({ length: columns }, (_, column) => {
      const buffer = this.#pool.take(objectBytes(capacityRows))
      const old = this.#buffers[column]
      if (old && column < dataColumns) buffer.set(old)
      if (old) this.#pool.give(old)
      return buffer
    })
    this.#capacityRows = capacityRows
  }

  async #flush(): Promise<void> {
    const { write, signal } = this.#sink
    const { rowBytes, segmentRows } = this.#vault.geometry
    throwIfAborted(signal)
    const firstRow = this.#flushedRows
    const rows = this.#filledBytes / rowBytes
    if (firstRow + rows > MAX_FILE_ROWS) throw tooLarge(rowBytes)
    const objects = this.#buffers.map((buffer) => buffer.subarray(0, objectBytes(rows)))
    const storing = this.#store({ write, index: firstRow / segmentRows, firstRow, rows }, objects)
    storing.catch(ignore)
    this.#flying.push(storing)
    this.#buffers = []
    this.#capacityRows = 0
    this.#filledBytes = 0
    this.#flushedRows += rows
    if (this.#flying.length > IN_FLIGHT) await this.#flying.shift()
  }

  async #store(segment: Segment, objects: Uint8Array[]): Promise<void> {
    const vault = this.#vault
    const fingerprints = new Uint8Array(segment.rows * vault.geometry.dataColumns * FINGERPRINT_BYTES)
    await codingOf(vault).codec.seal(spanOf(vault, segment), objects, fingerprints)
    const held = await this.#sink.take(segment, objects, fingerprints)
    for (const [column, object] of objects.entries()) if (!held.includes(column)) this.#pool.give(object)
  }
}

export function tooLarge(rowBytes: number): TallystickError {
  const message = `A file may have at most ${MAX_FILE_ROWS} rows, which in this vault is ${MAX_FILE_ROWS * rowBytes} bytes.`
  return new TallystickError('LIMIT_EXCEEDED', message)
}
