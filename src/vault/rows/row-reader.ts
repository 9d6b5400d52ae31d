import { mapAhead } from '../../common/async.js'
import { at } from '../../common/check.js'
import { codeOf, TallystickError, throwIfAborted } from '../../common/errors.js'
import { throwIfLocal } from '../../common/local-trouble.js'
import { addRange, type ByteRange, describeRanges, rangesWithin } from '../../common/ranges.js'
import { quote } from '../../common/text.js'
import { BlockState } from '../../kernels/rows.js'
import { countUnreachable, describeFaults } from '../../stores/faults.js'
import type { StoreOptions } from '../../stores/store.js'
import { BLOCK_BYTES } from '../../stores/store.js'
import { segmentName } from '../../stores/vault-objects.js'
import { columnOfObject } from '../columns/column-proof.js'
import type { Column } from '../columns/survey.js'
import { codingOf, spanOf } from '../format/coding.js'
import { type Extent, type Piece, piecesOf } from '../format/extents.js'
import type { Segment } from '../format/geometry.js'
import { splitLayout } from '../format/layout.js'
import type { Revision } from '../format/manifest.js'
import { pageLoader } from '../records/revisions.js'
import { blockFault, readPart, salvage } from './blocks.js'
import { type BufferPool, BufferPools } from './buffers.js'
import type { Fetcher } from './fetch.js'
import type { Fingerprints } from './fingerprints.js'
import { openLocally } from './local-rows.js'
import { lend, straysAmong } from './strays.js'

/** The data blocks that are fetched and opened together. */
const BATCH_BYTES = 10 << 20
const BATCHES_AHEAD = 3
const NOTHING = new Uint8Array()

/** Adds the byte ranges of a piece's rows that are not `done`. `start` is the offset of the piece in its file. */
export function addLostRows(lost: ByteRange[], piece: Piece, start: number, rowBytes: number, done: Uint8Array): void {
  for (let row = 0; row < piece.rows; row++) {
    if (done[row] === 0) addRange(lost, start + row * rowBytes, Math.min(rowBytes, piece.bytes - row * rowBytes))
  }
}

/** The file that some bytes belong to, for the message if they are lost. In a pack it is only a range of them. */
interface Shown {
  readonly name: string
  readonly start: number
  readonly size: number
}

function whole(name: string): Shown {
  return { name, start: 0, size: Infinity }
}

/** Turns extents into authenticated bytes, working around stores that are slow, absent or wrong. */
export class RowReader {
  readonly #fetcher: Fetcher
  readonly #fingerprints: Fingerprints
  readonly #batchRows: number
  readonly #blocks: BufferPool
  readonly #plain: BufferPool

  constructor(fingerprints: Fingerprints, pools: BufferPools = new BufferPools()) {
    this.#fetcher = fingerprints.fetcher
    this.#fingerprints = fingerprints
    const { dataColumns, segmentRows, rowBytes } = this.#fetcher.context.geometry
    this.#batchRows = Math.min(segmentRows, 2 ** Math.floor(Math.log2(BATCH_BYTES / BLOCK_BYTES / dataColumns)))
    this.#blocks = pools.of(this.#batchRows * BLOCK_BYTES)
    this.#plain = pools.of(this.#batchRows * rowBytes)
  }

  /** Bytes `from` up to `to` of a revision. Each chunk is valid only until the next is asked for. */
  async *range(
    revision: Revision,
    from: number,
    to: number,
    file: Shown = whole(revision.name ?? ''),
  ): AsyncGenerator<Uint8Array> {
    if (from >= to) return
    const { context } = this.#fetcher
    const { extents, start } = await splitLayout(context.geometry, pageLoader(context), revision.layout, from, to)
    let offset = start
    for await (const chunk of this.#read(extents, file, start)) {
      yield chunk.subarray(Math.max(0, from - offset), to - offset)
      offset += chunk.length
    }
  }

  /** All the bytes of some extents. `name` and `start` place them, for the message if some are lost. */
  extents(extents: readonly Extent[], name: string, start: number): AsyncGenerator<Uint8Array> {
    return this.#read(extents, whole(name), start)
  }

  async *#read(extents: readonly Extent[], file: Shown, start: number): AsyncGenerator<Uint8Array> {
    const pieces = piecesOf(this.#fetcher.context.geometry, extents, this.#batchRows)
    for await (const plain of mapAhead(pieces, BATCHES_AHEAD, (piece) => this.#open(piece, file, start))) {
      yield plain
      this.#plain.give(plain)
    }
  }

  async #open(piece: Piece, file: Shown, start: number): Promise<Uint8Array> {
    const fetcher = this.#fetcher
    const { context, columns, signal } = fetcher
    const { segment, rows } = piece
    const firstBlock = piece.row - segment.firstRow
    const span = spanOf(context, segment, piece.row, rows)
    const take = (): Uint8Array => this.#plain.take(rows * context.geometry.rowBytes)
    const local = await openLocally(fetcher, piece, take)
    if (local) return local.subarray(0, piece.bytes)
    const plain = take()
    const blocks: Uint8Array[] = columns.map(() => NOTHING)
    const states = new Uint8Array(columns.length * rows)
    const statesOf = ({ column }: Column): Uint8Array => states.subarray(column * rows, (column + 1) * rows)
    const done = new Uint8Array(rows)
    // A slow read may finish while the codec is still working on other columns, so its buffer is handed to the codec
    // only at the next attempt.
    const arrivals: { column: Column; buffer: Uint8Array; filled: number }[] = []
    const unreadable: Column[] = []

    const read = async (column: Column, { signal, onMoved }: StoreOptions): Promise<boolean> => {
      const buffer = this.#blocks.take(rows * BLOCK_BYTES)
      try {
        const { filled, fault } = await readPart(column, segment, firstBlock * BLOCK_BYTES, buffer, signal, onMoved)
        if (fault) fetcher.blame(fault)
        arrivals.push({ column, buffer, filled })
        return filled === buffer.length
      } catch (error) {
        if (codeOf(error) === 'STORE_FAULT') unreadable.push(column)
        throw error
      }
    }
    const attempt = async (fingerprints?: Uint8Array): Promise<boolean> => {
      for (const { column, buffer, filled } of arrivals.splice(0)) {
        blocks[column.column] = buffer
        statesOf(column).fill(BlockState.unchecked, 0, Math.floor(filled / BLOCK_BYTES))
      }
      await codingOf(context).codec.open(span, blocks, fingerprints, states, plain, done)
      return !done.includes(0)
    }

    if (!(await fetcher.fetch(read, attempt))) {
      for (const column of unreadable) {
        const buffer = this.#blocks.take(rows * BLOCK_BYTES)
        await salvage(column, segment, firstBlock, buffer, statesOf(column), signal)
        blocks[column.column] = buffer
      }
      await attempt(await this.#fingerprints.of(segment, piece.row, rows))
    }
    for (const column of columns)
      if (statesOf(column).includes(BlockState.bad)) fetcher.blame(blockFault(column, segment))
    if (done.includes(0)) {
      // A store whose marker is wrong may hold the very column that is lacking.
      const homes = await Promise.all(columns.map((column) => this.#homeOf(column, segment, blocks)))
      for (const { holder, home, bytes } of straysAmong(homes, blocks)) {
        fetcher.blame(blockFault(at(columns, holder), segment))
        if (blocks[home] === NOTHING) blocks[home] = this.#blocks.take(rows * BLOCK_BYTES)
        lend(bytes, at(blocks, home), statesOf(at(columns, home)), done)
      }
      await attempt()
    }
    for (const buffer of blocks) this.#blocks.give(buffer)
    if (done.includes(0)) throw this.#loss(piece, file, start, done)
    return plain.subarray(0, piece.bytes)
  }

  /** The column that a store's object was sealed for, if the store gave any of it. */
  async #homeOf(column: Column, segment: Segment, blocks: readonly Uint8Array[]): Promise<number | undefined> {
    const { context, signal } = this.#fetcher
    if (blocks[column.column] === NOTHING) return undefined
    return columnOfObject(context, column.store, segmentName(segment), segment, signal).catch((error) => {
      throwIfAborted(signal)
      throwIfLocal(error)
      return undefined
    })
  }

  #loss(piece: Piece, file: Shown, start: number, done: Uint8Array): TallystickError {
    const { dataColumns, columns, rowBytes } = this.#fetcher.context.geometry
    const lost: ByteRange[] = []
    addLostRows(lost, piece, start + piece.offset, rowBytes, done)
    const faults = this.#fetcher.faults.list()
    const offline = countUnreachable(faults)
    const problem =
      `Bytes ${describeRanges(rangesWithin(lost, file.start, file.size))} of ${quote(file.name)} cannot be restored, since fewer than ${dataColumns} ` +
      `of the ${columns} stores gave good blocks: ${describeFaults(faults)}.`
    const advice =
      offline > 0 ? 'Bring stores back and try again.' : '"tallystick audit --full" names every lost range.'
    return new TallystickError(columns - offline < dataColumns ? 'TOO_FEW_STORES' : 'DATA_LOST', `${problem} ${advice}`)
  }
}
