import { at } from '../../common/check.js'
import { TallystickError } from '../../common/errors.js'
import { printable } from '../../common/text.js'
import { isDoubted, leniently } from '../columns/past.js'
import type { Place } from '../columns/places.js'
import { claimsOf, seat } from '../columns/seating.js'
import { geometryOf } from '../format/geometry.js'
import type { Keys } from '../format/keys.js'
import type { Identity } from '../format/marker.js'
import type { AsOf, Settings } from '../format/settings.js'
/** The vault's shape and the order of its stores, from their markers and their segments. */
export async function settingsFrom(
  keys: Keys,
  places: readonly Place[],
  identities: readonly Identity[],
  old: Settings | undefined,
  asOf: AsOf | undefined,
  signal: AbortSignal | undefined,
): Promise<Settings> {
  const placementOf = (identity: Identity): number => (identity.state === 'online' ? identity.marker.placement : -1)
  // Of two stores that have held one column, the later comes first. One that has no history of the time comes last.
  const found = places
    .map((place, index) => ({ place, identity: at(identities, index), doubted: isDoubted(asOf, place.saved) }))
    .map((each) => (each.doubted ? { ...each, identity: leniently(each.identity) } : each))
    .sort((a, b) => Number(a.doubted) - Number(b.doubted) || placementOf(b.identity) - placementOf(a.identity))
  const first = found.find(({ identity }) => identity.state === 'online')?.identity
  const newest = first?.state === 'online' ? first.marker : undefined
  if (!newest) {
    const details = identities.flatMap((identity, index) =>
      identity.state === 'online' ? [] : [`${printable(at(places, index).store.location)}: ${identity.detail}`],
    )
    const code = identities.some(({ state }) => state === 'foreign') ? 'WRONG_KEY' : 'TOO_FEW_STORES'
    throw new TallystickError(
      code,
      `None of these stores belongs to this key's vault. ${details.slice(0, 8).join('; ')}.`,
    )
  }
  const geometry = geometryOf(newest)
  const claims = await Promise.all(
    claimsOf(
      { keys, geometry },
      found.map(({ place }) => place.store),
      found.map(({ identity }) => identity),
      true,
      signal,
    ),
  )
  const seated = seat(claims, geometry.columns, () => undefined)
  // Stores that show no column fill the gaps. Nothing is written to them until their markers or segments sort that out.
  const silent = found
    .filter(({ identity }, index) => !seated.includes(index) && !['online', 'foreign'].includes(identity.state))
    .map(({ place }) => place.saved)
  const given = new Set(places.map(({ saved }) => saved))
  const stores = seated.map((index, column) => {
    const before = old?.stores[column] ?? null
    if (index !== undefined) return at(found, index).place.saved
    if (before !== null && !given.has(before)) return before
    return silent.splice(Math.max(0, silent.indexOf(before)), 1)[0] ?? null
  })
  return { ...newest, vaultId: keys.vaultId, placement: Math.max(newest.placement, old?.placement ?? 0), stores, asOf }
}
