import { at } from '../common/check.js'
import { equalBytes } from '../common/codec.js'
import { TallystickError } from '../common/errors.js'
import { fingerprint } from '../kernels/index.js'
import { addMasks, BLOCK_BYTES, ELEMENT_BYTES } from '../kernels/tokens.js'
import { part, range, split } from './bytes.js'
import { MAX_RANGE_BYTES } from './limits.js'
import { type Entry, serializeEntries } from './patch.js'
import { withParity } from './scheme.js'
import { fileIdOf, maskKeys, type State, versionOf } from './state.js'
import type { Vectors } from './vector.js'

export interface Recovery {
  /** One patch for each server, in column order. That of a server with nothing wrong is empty. */
  readonly patches: Uint8Array[]
  /** The columns whose patch is not empty. */
  readonly faulty: number[]
  /** The rows with more than k bad blocks. No patch touches them. */
  readonly lostRows: number[]
}

/** Checks rows against the owner's fingerprints, and decodes them. One row is in `blocks` at a time. */
class RowDecoder {
  readonly #state: State
  readonly #vectors: Vectors
  readonly #keyOf: (version: Uint8Array) => Uint8Array
  readonly #bytes: Uint8Array
  readonly blocks: Uint8Array[]

  constructor(state: State, vectors: Vectors) {
    this.#state = state
    this.#vectors = vectors
    this.#keyOf = maskKeys(state.key)
    this.#bytes = new Uint8Array(vectors.length * BLOCK_BYTES)
    this.blocks = split(this.#bytes, BLOCK_BYTES)
  }

  /** Leaves the row's right blocks in `blocks`, unblinded, if it is `whole`. `bad` are the columns that were not. */
  decode(row: number): { bad: number[]; whole: boolean } {
    const { scheme, fingerprints } = this.#state
    const expected = withParity(scheme, part(fingerprints, row, scheme.dataShards * ELEMENT_BYTES))
    for (const [column, block] of this.blocks.entries()) {
      const held = this.#vectors[column]?.held.get(row)
      if (held) block.set(held.block)
      else block.fill(0)
    }
    this.toggleMasks(row)
    const bad = this.#mismatches(expected)
    if (bad.length === 0 || bad.length > scheme.parityShards) return { bad, whole: bad.length === 0 }
    scheme.code.reconstruct(this.blocks, bad)
    return { bad, whole: this.#mismatches(expected).length === 0 }
  }

  toggleMasks(row: number): void {
    const { dataShards } = this.#state.scheme
    addMasks(this.#keyOf(versionOf(this.#state, row)), row, dataShards, this.blocks.slice(dataShards))
  }

  #mismatches(expected: readonly Uint8Array[]): number[] {
    const found = fingerprint(this.#state.scheme.fingerprintKey, this.#bytes, BLOCK_BYTES)
    return range(0, expected.length).filter(
      (column) => !equalBytes(at(expected, column), part(found, column, ELEMENT_BYTES)),
    )
  }
}

/** Copies of the data blocks that hold a range of the file. Blocks are numbered in the file's order. */
export interface Gathered {
  readonly first: number
  readonly blocks: Uint8Array
  /** A view of the range, within `blocks`. */
  readonly bytes: Uint8Array
  /** The blocks that are unlike their fingerprints. An absent block counts as zeros. */
  readonly bad: number[]
}

export function gather(state: State, vectors: Vectors, offset: number, length: number): Gathered {
  if (length > MAX_RANGE_BYTES) {
    throw new TallystickError(
      'LIMIT_EXCEEDED',
      `One call covers at most ${MAX_RANGE_BYTES} bytes, not ${length}. Split it.`,
    )
  }
  const { dataShards, fingerprintKey } = state.scheme
  const first = Math.floor(offset / BLOCK_BYTES)
  const numbers = range(first, length === 0 ? first : Math.ceil((offset + length) / BLOCK_BYTES))
  const blocks = new Uint8Array(numbers.length * BLOCK_BYTES)
  for (const number of numbers) {
    const held = vectors[number % dataShards]?.held.get(Math.floor(number / dataShards))
    if (held) blocks.set(held.block, (number - first) * BLOCK_BYTES)
  }
  const found = fingerprint(fingerprintKey, blocks, BLOCK_BYTES)
  const expected = state.fingerprints.subarray(first * ELEMENT_BYTES).subarray(0, found.length)
  const differs = (number: number): boolean =>
    !equalBytes(part(found, number - first, ELEMENT_BYTES), part(expected, number - first, ELEMENT_BYTES))
  const bytes = blocks.subarray(offset % BLOCK_BYTES).subarray(0, length)
  return { first, blocks, bytes, bad: equalBytes(found, expected) ? [] : numbers.filter(differs) }
}

function lost(state: State, row: number, bad: readonly number[]): TallystickError {
  const { dataShards, parityShards } = state.scheme
  const rowBytes = dataShards * BLOCK_BYTES
  return new TallystickError(
    'DATA_LOST',
    `Row ${row} (bytes ${row * rowBytes} to ${Math.min(state.size, (row + 1) * rowBytes) - 1}) cannot be restored: ` +
      `the blocks of columns ${bad.join(', ')} are absent or wrong, and the code repairs at most ${parityShards}.`,
  )
}

export function retrieve(state: State, vectors: Vectors, offset: number, length: number): Uint8Array {
  const { dataShards } = state.scheme
  const { first, blocks, bytes, bad } = gather(state, vectors, offset, length)
  const decoder = new RowDecoder(state, vectors)
  let decoded = -1
  for (const number of bad) {
    const row = Math.floor(number / dataShards)
    if (row !== decoded) {
      const result = decoder.decode(row)
      if (!result.whole) throw lost(state, row, result.bad)
      decoded = row
    }
    blocks.set(at(decoder.blocks, number % dataShards), (number - first) * BLOCK_BYTES)
  }
  return bytes
}

/** Algorithm 3, with the erasures chosen for each row by its fingerprints. */
export function recover(state: State, vectors: Vectors, rows: readonly number[]): Recovery {
  const decoder = new RowDecoder(state, vectors)
  const entries = Array.from(vectors, (): Entry[] => [])
  const lostRows: number[] = []
  for (const row of rows) {
    const { bad, whole } = decoder.decode(row)
    if (!whole) {
      lostRows.push(row)
      continue
    }
    const version = versionOf(state, row)
    // A right block under another version would refuse the next patch.
    const rewritten = range(0, vectors.length).filter((column) => {
      const held = vectors[column]?.held.get(row)
      return !held || bad.includes(column) || !equalBytes(held.version, version)
    })
    if (rewritten.length > 0) decoder.toggleMasks(row)
    for (const column of rewritten)
      at(entries, column).push({ row, version, block: at(decoder.blocks, column).slice() })
  }
  const fileId = fileIdOf(state)
  return {
    patches: entries.map((entries, column) => serializeEntries({ fileId, column, entries })),
    faulty: range(0, vectors.length).filter((column) => at(entries, column).length > 0),
    lostRows,
  }
}
