import type { ShardMap } from '../../index.js'
import { at, checkBytes, checkInteger, invalid } from '../common/check.js'
import { TallystickError } from '../common/errors.js'
import { addon } from './addon.js'
import { native } from './level.js'

export interface ReedSolomonOptions {
  /** One distinct byte for each shard. The default, 0, 1, 2 and so on, gives the parity of most other libraries. */
  readonly points?: Uint8Array | readonly number[]
}

interface Plan {
  readonly map: ShardMap
  readonly order: readonly number[]
}

/** A systematic Reed-Solomon code over GF(2^8): any `dataShards` of its shards give the others. */
export class ReedSolomon {
  readonly dataShards: number
  readonly parityShards: number
  readonly #points: Uint8Array
  readonly #encoder: Plan

  constructor(dataShards: number, parityShards: number, options: ReedSolomonOptions = {}) {
    this.dataShards = checkInteger('dataShards', dataShards, 1, 256)
    this.parityShards = checkInteger('parityShards', parityShards, 0, 256 - dataShards)
    const all = Array.from({ length: dataShards + parityShards }, (_, index) => index)
    this.#points = Uint8Array.from(options.points ?? all)
    this.#encoder = this.#plan(all.slice(dataShards))
  }

  encode(shards: readonly Uint8Array[]): void {
    native(() => this.#encoder.map.apply(this.#pick(shards, this.#encoder)))
  }

  reconstruct(shards: readonly Uint8Array[], missing: readonly number[]): void {
    const plan = this.#plan(missing)
    native(() => plan.map.apply(this.#pick(shards, plan)))
  }

  verify(shards: readonly Uint8Array[]): boolean {
    return native(() => this.#encoder.map.holds(this.#pick(shards, this.#encoder)))
  }

  async encodeAsync(shards: readonly Uint8Array[]): Promise<void> {
    await this.#applyAsync(shards, this.#encoder)
  }

  async reconstructAsync(shards: readonly Uint8Array[], missing: readonly number[]): Promise<void> {
    await this.#applyAsync(shards, this.#plan(missing))
  }

  async #applyAsync(shards: readonly Uint8Array[], plan: Plan): Promise<void> {
    const picked = this.#pick(shards, plan)
    const { length } = at(picked, 0)
    if (length === 0) return
    const packed = new Uint8Array(picked.length * length)
    for (const [index, shard] of picked.entries()) packed.set(checkBytes('A shard', shard, length), index * length)
    await plan.map.applyPacked(packed)
    for (let index = this.dataShards; index < picked.length; index++) {
      at(picked, index).set(packed.subarray(index * length, (index + 1) * length))
    }
  }

  #pick(shards: readonly Uint8Array[], plan: Plan): Uint8Array[] {
    if (shards.length !== this.#points.length) throw invalid('shards', `${this.#points.length} shards`, shards.length)
    return plan.order.map((index) => checkBytes('A shard', shards[index]))
  }

  #plan(missing: readonly number[]): Plan {
    if (missing.length > this.parityShards) throw new TallystickError('DATA_LOST', 'Too many shards are missing.')
    const sources = [...this.#points.keys()].filter((index) => !missing.includes(index)).slice(0, this.dataShards)
    return {
      map: native(() => new addon.ShardMap(this.#points, sources, [...missing])),
      order: [...sources, ...missing],
    }
  }
}
