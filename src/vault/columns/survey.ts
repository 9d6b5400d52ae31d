import { setMaxListeners } from 'node:events'
import { abortable, ignore, settlesWithin } from '../../common/async.js'
import { at } from '../../common/check.js'
import { codeOf, TallystickError, throwIfAborted } from '../../common/errors.js'
import { describeFaults, fault, faultFrom, type StoreReport } from '../../stores/faults.js'
import type { Store } from '../../stores/store.js'
import type { Secrets } from '../format/keys.js'
import type { Identity } from '../format/marker.js'
import { isDoubted, leniently } from './past.js'
import type { Place } from './places.js'
import { type Claim, claimsOf, heldColumn, markedColumn, seat } from './seating.js'
import type { Connected } from './store-list.js'
import type { Traffic } from './traffic.js'

/** The store that holds a column, for the length of one operation. */
export interface Column {
  readonly column: number
  readonly location: string
  readonly saved: string | null
  readonly store: Store
  /** `damaged` also covers an authentic marker that names another column than the store's segments do. */
  state: Identity['state']
  /** False if nothing shows that the store holds this column, and it only fills a gap in the list. */
  readonly proved: boolean
  /** Set in a vault as of some time, for a store that has no history of it. */
  readonly doubted?: boolean
  /** What its marker and its segments say. */
  readonly claim: Claim
  /** Why the operation no longer writes to it or relies on it. */
  fault: StoreReport | undefined
}

export interface Survey {
  readonly placement: number
  readonly columns: readonly Column[]
}

/** How long to wait for the last markers once enough have come. A read can still turn to a late store. */
const GRACE_MS = { hurried: 250, patient: 5000, proving: 5000 }
const OCCUPIED_MS = 1000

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
  let trouble: unknown
  await abortable(
    new Promise<void>((resolve, reject) => {
      for (const [index, place] of places.entries()) {
        const probe = place.probe().then((identity) => {
          found[index] = identity
          waiting.delete(place)
          if (identity.state === 'online') online++
          if (online >= enough || waiting.size === 0) resolve()
        })
        probe.catch((error) => {
          trouble = error
          reject(error)
        })
        waiting.set(place, probe)
      }
    }),
    signal,
  )
  const waitFor = async (isWanted: (place: Place) => boolean, ms: number): Promise<boolean> => {
    const rest = [...waiting].filter(([place]) => isWanted(place)).map(([, probe]) => probe)
    if (rest.length > 0) await settlesWithin(abortable(Promise.all(rest), signal), ms)
    throwIfAborted(signal)
    if (trouble) throw trouble
    return rest.length > 0
  }
  await waitFor((place) => !place.overdue, Math.max(graceMs, 2 * (performance.now() - started)))
  // A store that has asked for patience, or is taking another write over a slow link, is late but not away.
  if (graceMs >= GRACE_MS.patient) while (await waitFor((place) => place.store.isOccupied(), OCCUPIED_MS));
  if (graceMs >= GRACE_MS.patient) for (const place of waiting.keys()) place.overdue = true
  return [...found]
}

/** For each column, the index of its place. Those that have no right to any column fill the gaps. */
function fillGaps(seated: readonly (number | undefined)[]): number[] {
  const left = [...seated.keys()].filter((place) => !seated.includes(place))
  const own = seated.map((place, column) => place ?? (left.includes(column) ? column : undefined))
  const spare = left.filter((place) => !own.includes(place))
  let used = 0
  return own.map((place) => place ?? at(spare, used++))
}

/**
 * Whether the stores whose markers are damaged, and whose segments prove nothing, can only be the columns that are left:
 * every other store is accounted for, and either there is one of them, or none has a segment to mix up.
 */
function followByElimination(unseated: readonly Claim[]): boolean {
  if (unseated.some((claim) => claim.identity.state !== 'damaged' || heldColumn(claim) !== undefined)) return false
  return unseated.length === 1 || unseated.every(({ holding }) => holding === 'nothing')
}

function stateOf(column: number, claim: Claim, proved: boolean): Identity {
  const { identity } = claim
  const other = markedColumn(claim) ?? heldColumn(claim)
  if (identity.state === 'online' && proved && other !== column) {
    return { state: 'damaged', detail: `its marker says column ${other}, but its segments are column ${column}'s` }
  }
  if (proved || (identity.state !== 'online' && identity.state !== 'damaged')) return identity
  if (other === undefined) {
    return { state: 'damaged', detail: 'its marker is damaged, and nothing on it shows which column it holds' }
  }
  return {
    state: identity.state === 'online' ? 'foreign' : 'damaged',
    detail: `it holds a second copy of column ${other}`,
  }
}

function toColumn(
  column: number,
  { saved, store }: Pick<Column, 'saved' | 'store'>,
  claim: Claim,
  proved: boolean,
): Column {
  const identity = stateOf(column, claim, proved)
  const place = { column, location: store.location }
  const status = identity.state === 'damaged' && proved ? 'corrupt' : 'unreachable'
  const problem = identity.state === 'online' ? undefined : fault(place, status, identity.detail)
  return { ...place, saved, store, state: identity.state, proved, claim, fault: problem }
}

/** The claims that are known within `graceMs`. A store that takes longer is judged by its marker alone. */
async function claimsWithin(
  context: Secrets,
  stores: readonly Store[],
  identities: readonly Identity[],
  graceMs: number,
  signal: AbortSignal | undefined,
): Promise<Claim[]> {
  const claims: Claim[] = identities.map((identity) => ({ identity }))
  const inOrder = (claim: Claim, place: number): boolean =>
    claim.identity.state !== 'damaged' && (markedColumn(claim) ?? place) === place
  if (claims.every(inOrder)) return claims
  const finished = new AbortController()
  setMaxListeners(0, finished.signal)
  const asking = claimsOf(context, stores, identities, false, finished.signal).map(async (claim, index) => {
    claims[index] = await claim
  })
  await settlesWithin(abortable(Promise.all(asking).catch(ignore), signal), graceMs)
  finished.abort()
  throwIfAborted(signal)
  return [...claims]
}

/**
 * Says which store holds which column, and which are offline. Markers decide, so disks that were swapped are used as
 * what they are. Where markers are damaged or disagree, the stores' segments decide. Before anything is overwritten,
 * the manner is `proving`, which checks every marker against the segments.
 */
export async function survey(
  context: Connected,
  manner: keyof typeof GRACE_MS,
  signal?: AbortSignal,
  traffic?: Traffic,
): Promise<Survey> {
  const { placement, stores } = await context.stores.refresh()
  const places = await Promise.all(stores.map((saved, column) => context.stores.places.open(saved, column)))
  const identities = await probeAll(places, context.geometry.dataColumns, GRACE_MS[manner], signal)
  if (traffic) traffic.requests += places.length
  const opened = places.map(({ store }) => traffic?.meter(store) ?? store)
  const { asOf } = context.stores.places
  if (asOf) {
    // The order was settled at the recovery, and nothing that is written later may change it.
    const columns = places.map(({ saved }, column) => ({
      ...toColumn(column, { saved, store: at(opened, column) }, { identity: leniently(at(identities, column)) }, true),
      doubted: isDoubted(asOf, saved),
    }))
    return { placement, columns }
  }
  const claims = await (manner === 'proving'
    ? Promise.all(claimsOf(context, opened, identities, true, signal))
    : claimsWithin(context, opened, identities, GRACE_MS.patient, signal))
  const seated = seat(claims, places.length, (place) => place)
  const eliminated = followByElimination(claims.filter((_, place) => !seated.includes(place)))
  const columns = fillGaps(seated).map((place, column) =>
    toColumn(
      column,
      { saved: at(places, place).saved, store: at(opened, place) },
      at(claims, place),
      eliminated || seated[column] !== undefined,
    ),
  )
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
