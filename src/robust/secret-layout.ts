import { at } from '../common/check.js'
import { deriveKey } from '../common/crypto.js'
import { permutation } from '../kernels/robust.js'
import type { Span } from './head-format.js'
import { type Exposure, groupsInPool } from './shape-and-risk.js'

/** Permutations below this number belong to stripes, and those from it on to pools. */
const FIRST_POOL_ORDER = 256

/**
 * A span's secrets. Each run of `groups` ids is a stripe, which gives one block to every group in a keyed order. So a
 * block's column is its stripe's number, no group outgrows the others, and a run of damage is spread evenly.
 */
export class Layout {
  readonly #key: Uint8Array
  readonly #span: Span
  readonly #stripes: Uint32Array[] = []

  constructor(key: Uint8Array, span: Span) {
    this.#key = deriveKey(key, 'robust layout', span.stamp)
    this.#span = span
  }

  columnOf(id: number): number {
    return Math.floor(id / this.#span.groups)
  }

  groupOf(id: number): number {
    const stripe = this.columnOf(id)
    this.#stripes[stripe] ??= permutation(this.#key, stripe, this.#span.groups)
    return at(this.#stripes[stripe], id % this.#span.groups)
  }

  /** Row r of the pool's group number n is at the place `order[n × height + r]` of its object. */
  poolOrder(pool: number, height: number): Uint32Array {
    return permutation(this.#key, FIRST_POOL_ORDER + pool, groupsInPool(this.#span, pool) * height)
  }

  exposureOf(ids: readonly number[]): Exposure {
    const byPool = new Array<number>(this.#span.pools).fill(0)
    const byStripe = new Array<number>(FIRST_POOL_ORDER).fill(0)
    for (const id of ids) {
      const [pool, stripe] = [this.groupOf(id) % this.#span.pools, this.columnOf(id)]
      byPool[pool] = at(byPool, pool) + 1
      byStripe[stripe] = at(byStripe, stripe) + 1
    }
    return { byPool, inStripe: Math.max(...byStripe) }
  }
}
