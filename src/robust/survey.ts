import { at } from '../common/check.js'
import { TallystickError } from '../common/errors.js'
import { type GroupLoss, solveGroups } from '../kernels/robust.js'
import { type Extent, idsOf, rangesOf } from './extents.js'
import type { Head, Span } from './head-format.js'
import { type Condition, type Operation, SURVEYING, slotsAt } from './operation.js'
import { type LoadedPool, Parity } from './parity.js'
import { type Batch, readBatches } from './read-batches.js'

/**
 * All that is wrong with a span. The rebuilt blocks lie in the operation's parity buffer, so they are valid only until
 * it next makes a `Parity`.
 */
export interface Survey {
  readonly extents: readonly Extent[]
  readonly pools: readonly LoadedPool[]
  /** The objects that are missing, unreadable or the wrong size. */
  readonly faults: ReadonlyMap<string, Condition>
  /** Rebuilt data, by id. */
  readonly healed: ReadonlyMap<number, Uint8Array>
  /** Rebuilt parity, by its pool's `start` plus its place in the pool. */
  readonly healedParity: ReadonlyMap<number, Uint8Array>
  /** The ids of data that cannot be rebuilt. */
  readonly lost: ReadonlySet<number>
}

async function rebuild(
  parity: Parity,
  span: Span,
  pools: readonly LoadedPool[],
  damagedIds: readonly number[],
): Promise<Pick<Survey, 'healed' | 'healedParity' | 'lost'>> {
  const { layout, height } = parity
  const damagedPlaces = new Set(pools.flatMap(({ start, damaged }) => damaged.map((place) => start + place)))
  const members = Array.from({ length: span.groups }, (): number[] => [])
  for (const id of damagedIds) at(members, layout.groupOf(id)).push(id)
  const [healed, healedParity] = [new Map<number, Uint8Array>(), new Map<number, Uint8Array>()]
  const lost = new Set<number>()
  const solvable: GroupLoss[] = []
  for (const [group, ids] of members.entries()) {
    const places = [...parity.places.subarray(group * height, (group + 1) * height)]
    const sound = [...places.keys()].filter((row) => !damagedPlaces.has(at(places, row)))
    if (ids.length > sound.length) {
      for (const id of ids) lost.add(id)
      continue
    }
    solvable.push({ group, sound, columns: ids.map((id) => layout.columnOf(id)) })
    for (const [i, id] of ids.entries()) healed.set(id, slotsAt(parity.slots, at(places, at(sound, i))))
    for (const place of places) if (damagedPlaces.has(place)) healedParity.set(place, slotsAt(parity.slots, place))
  }
  if (await solveGroups(parity, solvable)) return { healed, healedParity, lost }
  throw new TallystickError(
    'MALFORMED',
    'Authentic parity disagrees with authentic data. Get the file and put it again.',
  )
}

/**
 * Reads a whole span and rebuilds what it can. What is read never depends on the groups: a reader that fetched only a
 * damaged block's group would show the store which d + 1 blocks to destroy. Whether anything is lost does depend on the
 * groups, and the store can tell from what the caller does next. So `op.onSurvey` records that first.
 */
export async function surveySpan(
  op: Operation,
  head: Head,
  span: Span,
  onBatch?: (batch: Batch, ids: Uint32Array) => void,
): Promise<Survey> {
  const extents = head.extents.filter((extent) => extent.span === span.stamp)
  const parity = new Parity(op, span, head.settings.groupParity)
  const pools = await parity.load()
  const faults = new Map<string, Condition>()
  for (const { object, condition } of pools) if (condition !== 'whole') faults.set(object.name, condition)
  const damagedIds: number[] = []
  for await (const batch of readBatches(op, extents, SURVEYING)) {
    const ids = idsOf(batch.pieces)
    await parity.add(batch.slots, ids)
    for (const position of batch.damaged) damagedIds.push(at(ids, position))
    for (const [name, condition] of batch.faults) faults.set(name, condition)
    onBatch?.(batch, ids)
  }
  const rebuilt = await rebuild(parity, span, pools, damagedIds)
  const missing = [...faults.keys()].filter((name) => faults.get(name) === 'missing')
  await op.onSurvey?.({ stamp: span.stamp, hasLoss: rebuilt.lost.size > 0, missing })
  return { extents, pools, faults, ...rebuilt }
}

/** The error for lost blocks of a span. */
export function lossError(head: Head, stamp: string, lost: ReadonlySet<number>): TallystickError {
  const ranges = rangesOf(head.extents, new Map([[stamp, lost]]))
  const named = ranges.slice(0, 4).map(({ offset, length }) => `${offset} to ${offset + length - 1}`)
  const more = ranges.length > named.length ? ` and ${ranges.length - named.length} more ranges` : ''
  return new TallystickError(
    'DATA_LOST',
    `Bytes ${named.join(', ')}${more} are damaged beyond what parity can rebuild. A full audit lists them; ` +
      'the other bytes can still be read, and a repair can replace the lost ones with zeros.',
  )
}
