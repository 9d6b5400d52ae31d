// Reads of packed files that overlap share a lease, a survey of the stores, and the rows that they have in common.

import type { EntryRecord, Named, NameState } from '../../catalog/entries.js'
import type { FileState } from '../../catalog/records.js'
import { forEachAhead, onePer } from '../../common/async.js'
import { at } from '../../common/check.js'
import { isLoss } from '../../common/errors.js'
import { pastTheEnd } from '../../common/file-names.js'
import { type Call, Grouper } from '../../common/grouper.js'
import type { StoreReport } from '../../stores/faults.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, survey } from '../columns/survey.js'
import type { Revision } from '../format/manifest.js'
import { MAX_PACK_ITEMS } from '../format/pack.js'
import { Lease } from '../records/lease.js'
import { type Records, revisionOf } from '../records/revisions.js'
import { isEntry, opened, pickRecord } from '../records/versions.js'
import { Fetcher, type FetchOptions } from '../rows/fetch.js'
import { Fingerprints } from '../rows/fingerprints.js'
import { RowReader } from '../rows/row-reader.js'
import { confirmFailure, recordSeenDamage } from '../write/seen-damage.js'
import { type Range, readRun, runsOf } from './ranges.js'

export interface Wanted extends Named, Pick<FetchOptions, 'onFault'> {
  readonly name: string
  readonly version: number | undefined
  readonly offset: number
  readonly length: number
}

export interface PackedBytes {
  readonly entry: EntryRecord
  readonly bytes: Uint8Array
}

type Item = Call<Wanted, PackedBytes | undefined>

/** A call, and the range of a pack that it wants. */
interface Located extends Range {
  readonly item: Item
  readonly entry: EntryRecord
}

/** Settles a call unless it needs bytes from a pack. */
function locate(context: Records, item: Item, state: NameState): Located | undefined {
  const { name, version, offset, length } = item.ask
  try {
    const entry = pickRecord(context, name, state, version)
    if (!isEntry(entry)) return void item.resolve(undefined)
    opened(context, entry)
    if (offset > entry.size) throw pastTheEnd(name, entry.size, `Offset ${offset}`)
    const size = Math.min(length, entry.size - offset)
    if (size > 0) return { item, entry, start: entry.start + offset, size }
    item.resolve({ entry, bytes: new Uint8Array() })
  } catch (error) {
    item.reject(error)
  }
  return undefined
}

export function packRevision(context: Records, pack: FileState | undefined): Revision {
  const [record] = pack?.revisions ?? []
  if (record) return revisionOf(context, record)
  throw context.catalog.damaged('it has lost the pack that holds a file')
}

async function readPack(
  context: Connected,
  columns: readonly Column[],
  lease: Lease,
  pack: Revision,
  wanted: readonly Located[],
  signal: AbortSignal,
): Promise<void> {
  const onFault = (fault: StoreReport): void => {
    for (const { item } of wanted) {
      try {
        if (!item.settled) item.ask.onFault?.(fault)
      } catch (error) {
        item.reject(error)
      }
    }
  }
  const fetcher = new Fetcher(context, columns, { signal, onFault })
  const reader = new RowReader(new Fingerprints(fetcher))
  const outcomes = new Map<Located, Uint8Array | { error: unknown }>()
  const read = async (run: readonly Located[]): Promise<void> => {
    try {
      const outputs = await readRun(reader, pack, run, at(run, 0).entry)
      for (const [index, located] of run.entries()) outcomes.set(located, at(outputs, index))
    } catch (error) {
      if (!isLoss(error)) throw error
      // A lost row must not fail the files that lie beside it.
      const half = Math.ceil(run.length / 2)
      if (run.length === 1) outcomes.set(at(run, 0), { error })
      else for (const part of [run.slice(0, half), run.slice(half)]) await read(part)
    }
  }
  await forEachAhead(runsOf(context.geometry, wanted), 8, read)
  const failed = [...outcomes.values()].find((outcome) => 'error' in outcome)
  const ownTrouble = await (failed
    ? confirmFailure(fetcher, lease, pack.file, failed.error)
    : recordSeenDamage(fetcher, lease, pack.file)
  ).then(
    () => undefined,
    (error: unknown) => error,
  )
  for (const [{ item, entry }, outcome] of outcomes) {
    if ('error' in outcome) item.reject(ownTrouble ?? outcome.error)
    else if (ownTrouble && !failed) item.reject(ownTrouble)
    else item.resolve({ entry, bytes: outcome })
  }
}

async function readGroup(context: Connected, items: readonly Item[], signal: AbortSignal): Promise<void> {
  const lease = new Lease(context)
  const packsOf = (states: readonly NameState[]): string[] =>
    states.flatMap(({ entries }, index) => {
      const { version = entries.at(-1)?.version } = at(items, index).ask
      return entries.find((entry) => entry.version === version)?.pack ?? []
    })
  try {
    const [states, packs] = await lease.pinPacks(
      items.map(({ ask }) => ask),
      packsOf,
    )
    if (packs.length === 0) lease.drop()
    const byPack = new Map<string, Located[]>()
    for (const [index, item] of items.entries()) {
      const located = locate(context, item, at(states, index))
      if (located && !byPack.get(located.entry.pack)?.push(located)) byPack.set(located.entry.pack, [located])
    }
    if (byPack.size === 0) return
    const { columns } = await survey(context, 'hurried', signal)
    const pinned = new Map(packs.map((pack) => [pack.id, pack]))
    await forEachAhead(byPack, 8, async ([id, wanted]) => {
      try {
        await readPack(context, columns, lease, packRevision(context, pinned.get(id)), wanted, signal)
      } catch (error) {
        for (const { item } of wanted) item.reject(error)
      }
    })
  } finally {
    await lease.end()
  }
}

const grouperOf = onePer(
  (context: Connected) =>
    new Grouper<Wanted, PackedBytes | undefined>(
      (items, signal) => readGroup(context, items, signal),
      () => [1 / MAX_PACK_ITEMS],
    ),
)

/** A range of a packed version. `undefined` if that version has rows of its own. */
export function readPacked(
  context: Connected,
  wanted: Wanted,
  signal: AbortSignal | undefined,
): Promise<PackedBytes | undefined> {
  return grouperOf(context).submit(wanted, signal)
}
