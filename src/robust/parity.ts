import { forEachAhead, Limiter } from '../common/async.js'
import { at } from '../common/check.js'
import { addToParity, openSlots, type ParitySlots, sealSlots } from '../kernels/robust.js'
import type { Span } from './head-format.js'
import { type BlockObject, newStamp, poolObject } from './object-names.js'
import { type Condition, type Operation, sequence, slotsAt } from './operation.js'
import { Layout } from './secret-layout.js'
import { groupsInPool } from './shape-and-risk.js'

const POOLS_AT_ONCE = 4
/** Marks the rows of pools that are not in memory. The kernel refuses to use this place. */
const ABSENT = 0xffff_ffff

/** A pool's object, and where it lies among the slots in memory. */
export interface LoadedPool {
  readonly object: BlockObject
  readonly start: number
  readonly condition: Condition
  /** The places in the object that are not authentic. */
  readonly damaged: readonly number[]
}

export function objectOfPool(key: Uint8Array, span: Span, pool: number, height: number): BlockObject {
  return poolObject(key, at(span.parity, pool), groupsInPool(span, pool) * height)
}

/** Whole pools of a span in memory, in their stored order, and zero at first. An operation holds one at a time. */
export class Parity implements ParitySlots {
  readonly slots: Uint8Array
  readonly places: Uint32Array
  readonly height: number
  readonly layout: Layout
  readonly #op: Operation
  readonly #span: Span
  readonly #pools: { readonly pool: number; readonly start: number; readonly end: number }[] = []
  readonly #adds = new Limiter(1)

  constructor(op: Operation, span: Span, height: number, pools: Iterable<number> = sequence(0, span.pools)) {
    this.#op = op
    this.#span = span
    this.height = height
    this.layout = new Layout(op.key, span)
    this.places = new Uint32Array(span.groups * height).fill(ABSENT)
    let start = 0
    for (const pool of pools) {
      const order = this.layout.poolOrder(pool, height)
      for (const [index, place] of order.entries()) {
        const group = pool + Math.floor(index / height) * span.pools
        this.places[group * height + (index % height)] = start + place
      }
      this.#pools.push({ pool, start, end: start + order.length })
      start += order.length
    }
    this.slots = op.buffer('parity', start).fill(0)
  }

  /** Reads the pools from the store. Damaged rows are left zero. */
  async load(): Promise<LoadedPool[]> {
    const loaded: LoadedPool[] = []
    await forEachAhead(this.#pools, POOLS_AT_ONCE, async ({ pool, start, end }) => {
      const object = objectOfPool(this.#op.key, this.#span, pool, this.height)
      const slots = slotsAt(this.slots, start, end)
      const condition = await this.#op.readSlots(object, 0, slots)
      loaded.push({ object, start, condition, damaged: await openSlots(object.key, sequence(0, object.blocks), slots) })
    })
    return loaded
  }

  /** Adds the blocks of these ids to their groups. Adding a block again takes it out. */
  add(slots: Uint8Array, ids: Uint32Array): Promise<void> {
    const groups = ids.map((id) => this.layout.groupOf(id))
    const columns = new Uint8Array(ids.map((id) => this.layout.columnOf(id)))
    return this.#adds.run(() => addToParity(this, slots, groups, columns))
  }

  /** Writes each pool under a new key, so that nothing shows which rows changed. Gives the span's new stamps. */
  async save(): Promise<string[]> {
    const stamps = [...this.#span.parity]
    await forEachAhead(this.#pools, POOLS_AT_ONCE, async ({ pool, start, end }) => {
      stamps[pool] = newStamp(this.#op.turn)
      const object = poolObject(this.#op.key, stamps[pool], end - start)
      const slots = slotsAt(this.slots, start, end)
      await sealSlots(object.key, 0, slots)
      await this.#op.create(object.name, slots)
    })
    return stamps
  }
}
