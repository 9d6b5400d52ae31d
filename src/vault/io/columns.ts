import { abortable, settlesWithin } from '../../common/async.js'
import { at } from '../../common/check.js'
import { type Format, Writer } from '../../common/codec.js'
import { seal, unseal } from '../../common/crypto.js'
import { codeOf, TallystickError, throwIfAborted } from '../../common/errors.js'
import type { Store } from '../../stores/store.js'
import type { Context } from '../context.js'
import { MAX_STORES } from '../format/geometry.js'
import type { Identity } from '../format/marker.js'
import { describeFaults, fault, faultFrom, type StoreReport } from '../reports.js'
import { type Place, Places } from './places.js'

/** The store that holds a column, for the length of one operation. */
export interface Column {
  readonly column: number
  readonly location: string
  readonly saved: string | null
  readonly store: Store
  state: Identity['state']
  /** Why the operation no longer writes to it or relies on it. */
  fault: StoreReport | undefined
}

export interface Survey {
  readonly placement: number
  readonly columns: readonly Column[]
}

/** How long to wait for the last markers once enough have come. A read can still turn to a late store. */
const GRACE_MS = { read: 250, write: 5000 }
const STORE_LIST: Format = { magic: 'TSsl', version: 1, label: 'list of stores' }

export function placesOf(context: Context): Places {
  context.places ??= new Places(context.folder, context.keys, context.options)
  return context.places
}

export function sealStoreList(context: Context, placement: number, stores: readonly (string | null)[]): Uint8Array {
  const writer = new Writer()
  writer.list(stores, (saved) => writer.text(saved ?? ''))
  return seal(context.keys.records, STORE_LIST, String(placement), writer.finish())
}

/** Follows a `replace` that another process, perhaps on another machine, has made. */
async function refreshStores(context: Context): Promise<void> {
  const newer = await context.catalog.placementAfter(context.settings.placement)
  if (!newer) return
  try {
    const reader = unseal(context.keys.records, STORE_LIST, String(newer.placement), newer.stores)
    const stores = reader.list(MAX_STORES, () => reader.text() || null)
    context.settings = { ...context.settings, placement: newer.placement, stores }
  } catch (cause) {
    throw context.catalog.damaged('its list of stores is not authentic', cause)
  }
}

/** Each place's identity. Once `enough` are online, the others get `graceMs`, or longer if those were slow too. */
export async function probeAll(
  places: readonly Place[],
  enough: number,
  graceMs: number,
  signal: AbortSignal | undefined,
): Promise<Identity[]> {
  const started = performance.now()
  const found: Identity[] = places.map(() => ({ state: 'unreachable', detail: 'it did not answer in time' }))
  const waiting = new Map<Place, Promise<void>>()
  let online = 0
  await abortable(
    new Promise<void>((resolve) => {
      for (const [index, place] of places.entries()) {
        const probe = place.probe().then((identity) => {
          found[index] = identity
          waiting.delete(place)
          if (identity.state === 'online') online++
          if (online >= enough || waiting.size === 0) resolve()
        })
        waiting.set(place, probe)
      }
    }),
    signal,
  )
  const rest = [...waiting].filter(([place]) => !place.overdue).map(([, probe]) => probe)
  const patienceMs = Math.max(graceMs, 2 * (performance.now() - started))
  if (rest.length > 0) await settlesWithin(abortable(Promise.all(rest), signal), patienceMs)
  throwIfAborted(signal)
  if (graceMs >= GRACE_MS.write) for (const place of waiting.keys()) place.overdue = true
  return [...found]
}

/** For each column, the index of its place. Markers decide, so disks that were swapped are used as what they are. */
function assign(identities: readonly Identity[]): number[] {
  const holders: (number | undefined)[] = identities.map(() => undefined)
  const left = new Set(identities.keys())
  const claimed = identities.map((identity) => (identity.state === 'online' ? identity.marker.column : undefined))
  const choices: ((place: number) => number | undefined)[] = [
    (place) => (claimed[place] === place ? place : undefined),
    (place) => claimed[place],
    (place) => place,
    () => holders.indexOf(undefined),
  ]
  for (const choose of choices) {
    for (const place of left) {
      const column = choose(place)
      if (column !== undefined && holders[column] === undefined && left.delete(place)) holders[column] = place
    }
  }
  return holders.map((_, column) => at(holders, column) as number)
}

function toColumn(column: number, { saved, store }: Place, found: Identity): Column {
  const identity: Identity =
    found.state === 'online' && found.marker.column !== column
      ? { state: 'foreign', detail: `it holds a second copy of column ${found.marker.column}` }
      : found
  const place = { column, location: store.location }
  const status = identity.state === 'damaged' ? 'corrupt' : 'unreachable'
  const problem = identity.state === 'online' ? undefined : fault(place, status, identity.detail)
  return { ...place, saved, store, state: identity.state, fault: problem }
}

/** Reads the markers, and says which store holds which column and which are offline. */
export async function survey(context: Context, purpose: 'read' | 'write', signal?: AbortSignal): Promise<Survey> {
  await refreshStores(context)
  const { placement, stores } = context.settings
  const places = await Promise.all(stores.map((saved, column) => placesOf(context).open(saved, column)))
  const identities = await probeAll(places, context.geometry.dataColumns, GRACE_MS[purpose], signal)
  const columns = assign(identities).map((place, column) => toColumn(column, at(places, place), at(identities, place)))
  return { placement, columns }
}

export function sound(columns: readonly Column[]): Column[] {
  return columns.filter((column) => !column.fault)
}

/** Runs `task` on each sound column. One that fails is no longer sound. */
export async function onEach(columns: readonly Column[], task: (column: Column) => Promise<void>): Promise<void> {
  await Promise.all(
    sound(columns).map((column) =>
      task(column).catch((error) => {
        if (codeOf(error)?.startsWith('CATALOG_')) throw error
        column.fault = faultFrom(column, error)
      }),
    ),
  )
}

export function faultsOf(columns: readonly Column[]): StoreReport[] {
  return columns.flatMap((column) => column.fault ?? [])
}

/** Throws unless `needed` columns are sound. `task` opens the message. */
export function requireColumns(columns: readonly Column[], needed: number, task: string): void {
  const count = sound(columns).length
  if (count >= needed) return
  throw new TallystickError(
    'TOO_FEW_STORES',
    `${task} needs ${needed} of the ${columns.length} stores, and has ${count}: ${describeFaults(faultsOf(columns))}. ` +
      'Bring stores back, or move their columns with "tallystick replace OLD NEW".',
  )
}
