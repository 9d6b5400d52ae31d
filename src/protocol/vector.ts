import { checkInteger, invalid } from '../common/check.js'
import { equalBytes, type Format } from '../common/codec.js'
import { TallystickError } from '../common/errors.js'
import { gfMulAdd } from '../kernels/index.js'
import { BLOCK_BYTES } from '../kernels/tokens.js'
import { part } from './bytes.js'
import { MAX_ROWS } from './limits.js'
import { type Entries, type Entry, parseEntries, serializeEntries } from './patch.js'
import { changeOf, NO_VERSION } from './version.js'

const FORMAT: Format = { magic: 'TSPV', version: 1, label: 'vector' }

/** @internal */
export interface Held {
  readonly version: Uint8Array
  readonly block: Uint8Array
}

/** @internal The distinct rows, in ascending order, each below `end`. */
export function checkRows(rows: Iterable<number>, end: number): number[] {
  if (typeof rows?.[Symbol.iterator] !== 'function') throw invalid('rows', 'a list of row numbers', rows)
  const distinct = new Set<number>()
  for (const row of rows) distinct.add(checkInteger('A row', row, 0, end - 1))
  return [...distinct].sort((a, b) => a - b)
}

/** What one server keeps: its column of a dispersed file, or some rows of it. */
export class Vector {
  /** The server's place among the n, from 0. Data columns come first. */
  readonly column: number
  /** @internal */
  readonly fileId: Uint8Array
  /** @internal */
  readonly held: Map<number, Held> = new Map()

  /** @internal */
  constructor(fileId: Uint8Array, column: number) {
    this.fileId = new Uint8Array(fileId)
    this.column = column
  }

  static fromBytes(bytes: Uint8Array): Vector {
    return Vector.#of(parseEntries(bytes, FORMAT))
  }

  /** The vector of a server that starts with nothing, from the patch that `owner.recover` made for it. */
  static fromPatch(patch: Uint8Array): Vector {
    return Vector.#of(parseEntries(patch))
  }

  static #of({ fileId, column, entries }: Entries): Vector {
    const vector = new Vector(fileId, column)
    vector.#write(entries)
    return vector
  }

  /** The vector's own memory for a row's 4,096 bytes, not a copy. Undefined if it does not hold the row. */
  block(row: number): Uint8Array | undefined {
    return this.held.get(checkInteger('row', row))?.block
  }

  /** A copy of just these rows, to send to the owner. Rows that the vector does not hold are left out. */
  excerpt(rows: Iterable<number>): Vector {
    return Vector.#of(this.#entries(rows))
  }

  /** Applies the whole of a patch from the owner, or throws and changes nothing. */
  apply(patch: Uint8Array): void {
    const { fileId, column, entries } = parseEntries(patch)
    if (!equalBytes(fileId, this.fileId))
      throw new TallystickError('INVALID_ARGUMENT', 'The patch is for another file.')
    if (column !== this.column) {
      throw new TallystickError('INVALID_ARGUMENT', `The patch is for column ${column}, and this is ${this.column}.`)
    }
    this.#write(entries)
  }

  toBytes(): Uint8Array {
    return serializeEntries(this.#entries(this.held.keys()), FORMAT)
  }

  #entries(rows: Iterable<number>): Entries {
    const entries = checkRows(rows, MAX_ROWS).flatMap((row) => {
      const held = this.held.get(row)
      return held ? [{ row, ...held }] : []
    })
    return { fileId: this.fileId, column: this.column, entries }
  }

  #check({ row, version, from }: Entry): void {
    const current = this.held.get(row)?.version ?? NO_VERSION
    if (from ? equalBytes(from, current) : changeOf(current) <= changeOf(version)) return
    const cause = equalBytes(version, current)
      ? 'it has been applied already'
      : from && changeOf(current) < changeOf(from)
        ? 'an earlier patch is missing. Apply that first, or recover the row'
        : 'the row has changed since. The patch is old, or comes from an old copy of the owner state'
    throw new TallystickError('CONFLICT', `The patch does not fit row ${row} of column ${this.column}: ${cause}.`)
  }

  #write(entries: readonly Entry[]): void {
    for (const entry of entries) this.#check(entry)
    const room = new Uint8Array(entries.filter(({ row }) => !this.held.has(row)).length * BLOCK_BYTES)
    let [added, own] = [0, NO_VERSION]
    for (const { row, version, from, block } of entries) {
      if (!equalBytes(own, version)) own = new Uint8Array(version)
      const existing = this.held.get(row)?.block
      const target = existing ?? part(room, added++, BLOCK_BYTES)
      if (block && from && existing) gfMulAdd(1, block, target)
      else if (block) target.set(block)
      this.held.set(row, { version: own, block: target })
    }
  }
}

/** What came from the n servers, in column order: whole vectors, excerpts, or undefined where nothing did. */
export type Vectors = readonly (Vector | undefined)[]

/** @internal */
export function checkVectors(vectors: Vectors, columns: number): void {
  if (!Array.isArray(vectors)) throw invalid('vectors', 'an array', vectors)
  if (vectors.length !== columns)
    throw invalid('The length of vectors', `${columns}, one for each server`, vectors.length)
  for (const vector of vectors) {
    if (vector !== undefined && !(vector instanceof Vector)) throw invalid('A vector', 'a Vector or undefined', vector)
  }
}
