import { isUint8Array } from 'node:util/types'
import { checkBytes, checkInteger, invalid } from '../common/check.js'
import { TallystickError } from '../common/errors.js'
import { addon } from './addon.js'
import { fillInBackground } from './background.js'
import { native, simdLevel } from './level.js'

const MAX_SHARDS = 256
const fill = addon.shardFiller()
const verify = addon.shardVerifier()

export interface ReedSolomonOptions {
  /** One distinct byte for each shard. The default, 0, 1, 2 and so on, gives the parity of klauspost/reedsolomon. */
  readonly points?: Uint8Array | readonly number[]
}

function checkPoints(points: ReedSolomonOptions['points'], count: number): Uint8Array {
  if (points === undefined) return Uint8Array.from({ length: count }, (_, index) => index)
  if (!Array.isArray(points) && !isUint8Array(points)) throw invalid('points', 'an array of bytes', points)
  if (points.length !== count) throw invalid('The number of points', `${count}, one for each shard`, points.length)
  const copy = Uint8Array.from({ length: count }, (_, index) => checkInteger(`points[${index}]`, points[index], 0, 255))
  const repeated = copy.find((point, index) => copy.indexOf(point) < index)
  if (repeated === undefined) return copy
  throw new TallystickError('INVALID_ARGUMENT', `points must all differ, but ${repeated} occurs twice.`)
}

/**
 * A systematic Reed-Solomon code over GF(2^8): any `dataShards` of its shards give the others.
 * Each method takes all the shards, data first. They have one length, and none that is written may overlap another.
 */
export class ReedSolomon {
  readonly #data: number
  readonly #points: Uint8Array
  /** A 1 for each parity shard. */
  readonly #parity: Uint8Array
  /** A 1 for each shard that the current call refills. Reused, since a new array is slow to cross into the addon. */
  readonly #missing: Uint8Array

  constructor(dataShards: number, parityShards: number, options: ReedSolomonOptions = {}) {
    this.#data = checkInteger('dataShards', dataShards, 1, MAX_SHARDS)
    const count = dataShards + checkInteger('parityShards', parityShards, 0, MAX_SHARDS - dataShards)
    if (typeof options !== 'object' || options === null || Symbol.iterator in options) {
      throw invalid('options', 'of the form { points }', options)
    }
    this.#points = checkPoints(options.points, count)
    this.#parity = new Uint8Array(count).fill(1, dataShards)
    this.#missing = new Uint8Array(count)
    simdLevel()
  }

  get dataShards(): number {
    return this.#data
  }

  get parityShards(): number {
    return this.#points.length - this.#data
  }

  /** Fills the parity shards from the data shards. */
  encode(shards: readonly Uint8Array[]): void {
    const list = this.#list(shards)
    native(() => fill(this.#data, this.#points, this.#parity, ...list))
  }

  /** Refills the shards whose indices are in `missing`, from the first `dataShards` of the others, which it trusts. */
  reconstruct(shards: readonly Uint8Array[], missing: readonly number[]): void {
    const list = this.#list(shards)
    const wanted = this.#mark(missing)
    native(() => fill(this.#data, this.#points, wanted, ...list))
  }

  /** Whether the parity shards match the data shards. */
  verify(shards: readonly Uint8Array[]): boolean {
    const list = this.#list(shards)
    return native(() => verify(this.#data, this.#points, this.#parity, ...list))
  }

  /** `encode` on several cores, while the event loop goes on. Leave the shards alone until it settles. */
  async encodeAsync(shards: readonly Uint8Array[]): Promise<void> {
    await fillInBackground(this.#list(shards), this.#data, this.#points, this.#parity)
  }

  /** `reconstruct` on several cores, while the event loop goes on. Leave the shards alone until it settles. */
  async reconstructAsync(shards: readonly Uint8Array[], missing: readonly number[]): Promise<void> {
    await fillInBackground(this.#list(shards), this.#data, this.#points, this.#mark(missing).slice())
  }

  /** A plain copy of the list, which the caller's code cannot change once it is checked. */
  #list(shards: readonly Uint8Array[]): Uint8Array[] {
    const count = this.#points.length
    if (!Array.isArray(shards)) throw invalid('shards', 'an array of Uint8Arrays', shards)
    if (shards.length !== count) throw invalid('The number of shards', `${count}`, shards.length)
    const list = new Array<Uint8Array>(count)
    for (let index = 0; index < count; index++) {
      const shard: unknown = shards[index]
      list[index] = isUint8Array(shard) ? shard : checkBytes(`shards[${index}]`, shard)
    }
    return list
  }

  #mark(missing: readonly number[]): Uint8Array {
    const count = this.#points.length
    if (!Array.isArray(missing)) throw invalid('missing', 'an array of indices', missing)
    const length = checkInteger('The length of missing', missing.length, 0, MAX_SHARDS)
    // A getter could call this object again, so the indices are all read before the marks change.
    const indices: number[] = []
    for (let i = 0; i < length; i++) indices.push(checkInteger('A missing index', missing[i], 0, count - 1))
    const marks = this.#missing
    // `fill` would leave compiled code, which for small shards is a tenth of the call.
    for (let index = 0; index < count; index++) marks[index] = 0
    let lost = 0
    for (const index of indices) {
      if (marks[index] === 0) lost++
      marks[index] = 1
    }
    if (lost <= this.parityShards) return marks
    const reason = `${lost} shards are missing, and a ${this.#data}+${this.parityShards} code can rebuild at most`
    throw new TallystickError('DATA_LOST', `${reason} ${this.parityShards}.`)
  }
}
