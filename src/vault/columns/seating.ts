import { at } from '../../common/check.js'
import type { Store } from '../../stores/store.js'
import type { Secrets } from '../format/keys.js'
import type { Identity } from '../format/marker.js'
import { type Holding, holdingOf } from './column-proof.js'

/** What is known of the column that a store holds. */
export interface Claim {
  readonly identity: Identity
  /** Absent if its segments were not looked at. */
  readonly holding?: Holding
}

export function markedColumn({ identity }: Claim): number | undefined {
  return identity.state === 'online' ? identity.marker.column : undefined
}

export function heldColumn({ holding }: Claim): number | undefined {
  return typeof holding === 'number' ? holding : undefined
}

/**
 * Adds the evidence of a store's segments to that of its marker, where the marker is damaged or another store has the
 * same one. With `everyStore` it does so for all that answer, which also finds wrong markers that contradict no other.
 */
export function claimsOf(
  vault: Secrets,
  stores: readonly Store[],
  identities: readonly Identity[],
  everyStore: boolean,
  signal: AbortSignal | undefined,
): Promise<Claim>[] {
  const marked = identities.map((identity) => markedColumn({ identity }))
  return identities.map(async (identity, index) => {
    const column = marked[index]
    const disputed = column !== undefined && marked.indexOf(column) !== marked.lastIndexOf(column)
    const answers = identity.state !== 'unreachable' && identity.state !== 'foreign'
    if (!(disputed || identity.state === 'damaged' || (everyStore && answers))) return { identity }
    return { identity, holding: await holdingOf(vault, at(stores, index), disputed ? undefined : column, signal) }
  })
}

/**
 * For each column, the index of the claim that has the best right to it, if any has. A marker that the store's segments
 * do not contradict comes first, then segments that prove a column, and last a marker alone. Among equals, a store that
 * `listedAs` says is listed for the column wins, and then the earlier one.
 */
export function seat(
  claims: readonly Claim[],
  columns: number,
  listedAs: (index: number) => number | undefined,
): (number | undefined)[] {
  const holders: (number | undefined)[] = Array.from({ length: columns }, () => undefined)
  const left = new Set(claims.keys())
  const uncontradicted = (claim: Claim): number | undefined =>
    (heldColumn(claim) ?? markedColumn(claim)) === markedColumn(claim) ? markedColumn(claim) : undefined
  for (const columnOf of [uncontradicted, heldColumn, markedColumn]) {
    for (const onlyListed of [true, false]) {
      for (const index of left) {
        const column = columnOf(at(claims, index))
        if (column === undefined || column >= columns || holders[column] !== undefined) continue
        if (onlyListed && listedAs(index) !== column) continue
        holders[column] = index
        left.delete(index)
      }
    }
  }
  return holders
}
