import { codeOf, throwIfAborted } from '../../common/errors.js'
import { throwIfLocal } from '../../common/local-trouble.js'
import { BLOCK_BYTES, type Store, type StoredObject } from '../../stores/store.js'
import { FINGERPRINT_BYTES, rowsOfObject, SEGMENTS, trailerBytes } from '../../stores/vault-objects.js'
import { codingOf, spanOf } from '../format/coding.js'
import type { Segment } from '../format/geometry.js'
import type { Secrets } from '../format/keys.js'

/** How many of a store's segments are looked at, and how many of those have a vote. */
const MAX_LISTED = 64
const MAX_VOTES = 9

/** The column whose bytes a store holds; `nothing` if it has no segment; `unproved` if none of them is authentic. */
export type Holding = number | 'nothing' | 'unproved'

/** The column that a segment's trailer was sealed for. The column is part of the nonce, so it opens as no other. */
export function columnOfTrailer(vault: Secrets, segment: Segment, trailer: Uint8Array): number | undefined {
  const { columns, dataColumns } = vault.geometry
  const asEveryColumn = Array.from({ length: columns }, () => trailer)
  const unused = new Uint8Array(segment.rows * dataColumns * FINGERPRINT_BYTES)
  const column = codingOf(vault).codec.openTrailers(spanOf(vault, segment), asEveryColumn, unused).indexOf(true)
  return column < 0 ? undefined : column
}

/** Reads the trailer of a store's copy of a segment, and says which column it belongs to. */
export async function columnOfObject(
  vault: Secrets,
  store: Store,
  name: string,
  segment: Segment,
  signal: AbortSignal | undefined,
): Promise<number | undefined> {
  const trailer = new Uint8Array(trailerBytes(segment.rows))
  try {
    await store.read(name, segment.rows * BLOCK_BYTES, trailer, { signal })
  } catch (error) {
    throwIfAborted(signal)
    if (codeOf(error) !== 'STORE_FAULT') throw error
    return undefined
  }
  return columnOfTrailer(vault, segment, trailer)
}

/** The segment that a listed object would be, going by its name and size. */
function segmentOf({ geometry }: Secrets, { name, bytes }: StoredObject): Segment | undefined {
  const [, write, index] = /\/([0-9a-f]{32})-(\d{1,10})$/.exec(name) ?? []
  const rows = rowsOfObject(bytes)
  if (write === undefined || !Number.isInteger(rows) || rows < 1 || rows > geometry.segmentRows) return undefined
  return { write, index: Number(index), rows, firstRow: Number(index) * geometry.segmentRows }
}

/**
 * Which column a store holds, by the evidence of its own segments and whatever its marker says. One segment that bears
 * out `expected` settles it. Otherwise several vote, since a store that was marked wrongly may hold parts of two columns.
 */
export async function holdingOf(
  vault: Secrets,
  store: Store,
  expected: number | undefined,
  signal: AbortSignal | undefined,
): Promise<Holding> {
  const votes: number[] = []
  let listed = 0
  try {
    for await (const object of store.list(SEGMENTS, { signal })) {
      const segment = segmentOf(vault, object)
      const column = segment && (await columnOfObject(vault, store, object.name, segment, signal))
      if (column !== undefined && column === expected) return column
      if (column !== undefined) votes.push(column)
      if (++listed === MAX_LISTED || votes.length === MAX_VOTES) break
    }
    if (listed === 0) return 'nothing'
  } catch (error) {
    throwIfAborted(signal)
    throwIfLocal(error)
  }
  const count = (column: number): number => votes.filter((vote) => vote === column).length
  return votes.toSorted((a, b) => count(b) - count(a))[0] ?? 'unproved'
}
