import { at } from '../common/check.js'
import { throwIfAborted } from '../common/errors.js'
import { idsOf, select, totalBytes } from './extents.js'
import { type Head, spanOf } from './head-format.js'
import { type Operation, READING, slotsAt } from './operation.js'
import { type Batch, pack, readBatches } from './read-batches.js'
import { lossError, type Survey, surveySpan } from './survey.js'

/**
 * A read keeps copies of up to this many rebuilt blocks. Without them, a file whose extents alternate between spans
 * would have each span surveyed again and again.
 */
const MAX_KEPT_BLOCKS = 2048

/** Fills in damaged blocks, surveying a span when it first needs to. */
class Healer {
  readonly #op: Operation
  readonly #head: Head
  readonly #kept = new Map<string, Survey['healed']>()
  #keptBlocks = 0
  #last: { readonly stamp: string; readonly healed: Survey['healed'] } | undefined

  constructor(op: Operation, head: Head) {
    this.#op = op
    this.#head = head
  }

  async heal({ pieces, slots, damaged }: Batch): Promise<void> {
    const stamp = at(pieces, 0).span
    const ids = idsOf(pieces)
    const gaps = new Map(damaged.map((position) => [at(ids, position), slotsAt(slots, position)]))
    const fill = (id: number, block: Uint8Array | undefined): void => {
      if (!block) return
      gaps.get(id)?.set(block)
      gaps.delete(id)
    }
    const known = this.#last?.stamp === stamp ? this.#last.healed : this.#kept.get(stamp)
    for (const id of gaps.keys()) fill(id, known?.get(id))
    if (gaps.size === 0) return
    const { healed, lost } = await surveySpan(this.#op, this.#head, spanOf(this.#head, stamp), (batch, seen) => {
      // A block that failed a moment ago may be fine now.
      for (const [i, id] of seen.entries()) {
        if (gaps.has(id) && !batch.damaged.includes(i)) fill(id, slotsAt(batch.slots, i))
      }
    })
    for (const id of gaps.keys()) fill(id, healed.get(id))
    if (gaps.size > 0) throw lossError(this.#head, stamp, lost)
    this.#last = { stamp, healed }
    if (this.#keptBlocks + healed.size > MAX_KEPT_BLOCKS) return
    this.#keptBlocks += healed.size
    this.#kept.set(stamp, new Map([...healed].map(([id, block]) => [id, block.slice()])))
  }
}

/** The file's bytes from `start` up to `end`. Each chunk is valid until the next is asked for. */
export async function* readRange(
  op: Operation,
  head: Head,
  start: number,
  end: number,
  onHeal?: (blocks: number) => void,
): AsyncGenerator<Uint8Array> {
  if (start >= end) return
  const { before, inside } = select(head.extents, start, end)
  const healer = new Healer(op, head)
  let offset = totalBytes(before)
  for await (const batch of readBatches(op, inside, READING)) {
    throwIfAborted(op.signal)
    if (batch.damaged.length > 0) {
      await healer.heal(batch)
      onHeal?.(batch.damaged.length)
    }
    const bytes = pack(batch)
    yield bytes.subarray(Math.max(0, start - offset), end - offset)
    offset += bytes.length
  }
}
