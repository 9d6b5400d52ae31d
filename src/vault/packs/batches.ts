// Group commit. Small puts that overlap share a pack, a transaction and a manifest, and so do removals.
//
// A batch takes no lease on its files. It writes their bytes first, and numbers their versions inside its transaction,
// where it also leaves out any file that another writer holds.

import { stalled } from '../../catalog/commits.js'
import type { EntryRecord, Named, PackEntry, Removal, RemovalRecord } from '../../catalog/entries.js'
import { isHidden } from '../../catalog/names.js'
import type { Contended } from '../../catalog/packs.js'
import { onePer } from '../../common/async.js'
import { at } from '../../common/check.js'
import { TallystickError } from '../../common/errors.js'
import { alreadyExists, notFound } from '../../common/file-names.js'
import { type Call, Grouper } from '../../common/grouper.js'
import type { StoreReport } from '../../stores/faults.js'
import type { Connected } from '../columns/store-list.js'
import { faultsOf } from '../columns/survey.js'
import type { Attributes } from '../format/attributes.js'
import { sharesOf } from '../format/pack.js'
import type { Original } from '../records/versions.js'
import { mayBePacked, mayReplace, numberingNow, oldestKept, successorOf } from '../records/versions.js'
import { type Decision, withPack } from './pack-writer.js'

/** A change to one file. No two that are under way in one vault may have the same name. */
export interface Asked extends Named, Attributes {
  readonly name: string
  /** The file's new bytes. Without them, it is removed. */
  readonly bytes?: Uint8Array
  readonly overwrite?: boolean
  /** The caller's lease, if it holds the file. */
  readonly lease?: string
  readonly original?: Original
}

export interface Batched {
  readonly version: number
  readonly stamp: number
  readonly faults: readonly StoreReport[]
  readonly published: boolean
}

/** The caller has to take the file's lock: another writer has it, or the file is not to be packed. */
export type Refused = 'needs lock'

type Item = Call<Asked & { readonly size: number }, Batched | Refused>

function obstacleTo(asked: Asked, state: Contended): TallystickError | Refused | undefined {
  const { name, bytes, overwrite, lease, original } = asked
  if (lease !== undefined && !state.writers.includes(lease)) return stalled()
  if (lease === undefined && (state.writers.length > 0 || !mayBePacked(state))) return 'needs lock'
  if (!bytes) return state.entries.length === 0 ? notFound(name) : undefined
  return mayReplace(state, overwrite, original) ? undefined : alreadyExists(name)
}

function turnAway(item: Item, obstacle: TallystickError | Refused): void {
  if (obstacle === 'needs lock') item.resolve(obstacle)
  else item.reject(obstacle)
}

/** What the batch makes of each call that is still open. */
type Outcomes = Map<Item, TallystickError | Refused | Pick<Batched, 'version' | 'stamp'>>

function decide(
  context: Connected,
  items: readonly Item[],
  starts: readonly number[],
  states: readonly Contended[],
  outcomes: Outcomes,
): Decision {
  const [entries, removals, oldEntries, oldRemovals]: [PackEntry[], Removal[], EntryRecord[], RemovalRecord[]] = [
    [],
    [],
    [],
    [],
  ]
  const now = numberingNow()
  let waste = false
  for (const [index, item] of items.entries()) {
    const { id, name, bytes, size, mode, modifiedMs } = item.ask
    const state = at(states, index)
    const obstacle = obstacleTo(item.ask, state)
    if (obstacle) outcomes.set(item, obstacle)
    if (obstacle || item.settled) {
      waste ||= size > 0
      continue
    }
    item.bound = true
    const next = successorOf(state, item.ask.original ?? now)
    const { version, stamp } = next
    const before = bytes && !isHidden(name) ? state.entries.at(-1)?.oldest : undefined
    const oldest = oldestKept(context, version, before ?? version)
    if (bytes)
      entries.push({ name, version, stamp, generation: 0, oldest, start: at(starts, index), size, mode, modifiedMs })
    else removals.push({ file: id, version, stamp })
    for (const entry of state.entries) if (entry.version < oldest) oldEntries.push(entry)
    if (state.removal) oldRemovals.push(state.removal)
    outcomes.set(item, next)
  }
  return { entries, removals, oldEntries, oldRemovals, waste }
}

async function runBatch(context: Connected, all: readonly Item[], signal: AbortSignal): Promise<void> {
  // Looking first keeps the bytes of a call that is bound to fail off the stores.
  const early = await context.catalog.packs.peek(all.map(({ ask }) => ask))
  for (const [index, item] of all.entries()) {
    const obstacle = obstacleTo(item.ask, at(early, index))
    if (obstacle) turnAway(item, obstacle)
  }
  if (all.every(({ settled }) => settled)) return

  const outcomes: Outcomes = new Map()
  const { published, faults } = await withPack(context, signal, async (pack) => {
    for (const item of all) {
      if ((item.ask.bytes?.length ?? 0) === item.ask.size) continue
      item.reject(new TallystickError('INVALID_ARGUMENT', 'The data shrank while it was being read.'))
    }
    const items = all.filter(({ settled }) => !settled)
    const asked = items.map(({ ask }) => ask)
    // A removal needs no store, so that it works when they are full.
    if (asked.some(({ bytes }) => bytes)) pack.change.require(context.geometry.dataColumns + 1)
    const starts = await pack.write(asked.map(({ bytes }) => bytes ?? new Uint8Array()))
    const published = await pack.commit(asked, (states) => decide(context, items, starts, states, outcomes))
    return { published, faults: faultsOf(pack.change.columns) }
  })
  for (const [item, outcome] of outcomes) {
    if (outcome === 'needs lock' || outcome instanceof Error) turnAway(item, outcome)
    else item.resolve({ version: outcome.version, stamp: outcome.stamp, faults, published })
  }
}

/** Removals have batches of their own, so that a put which finds the stores full does not take them down with it. */
const groupersOf = onePer((context: Connected) => {
  const grouper = (): Grouper<Item['ask'], Batched | Refused> =>
    new Grouper(
      (items, signal) => runBatch(context, items, signal),
      ({ name, size }) => sharesOf(context.geometry, name, size),
    )
  return { puts: grouper(), removals: grouper() }
})

/** Makes a change as part of the next batch. It succeeds or fails alone, unless the stores or the catalog fail. */
export function inBatch(context: Connected, asked: Asked, signal: AbortSignal | undefined): Promise<Batched | Refused> {
  const { id, name, bytes, overwrite, lease, mode, modifiedMs, original } = asked
  const { puts, removals } = groupersOf(context)
  return (bytes ? puts : removals).submit(
    { id, name, bytes, size: bytes?.length ?? 0, overwrite, lease, mode, modifiedMs, original },
    signal,
  )
}
