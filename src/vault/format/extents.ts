import { type Geometry, type Segment, segmentAt } from './geometry.js'

/** A run of one write's rows, all full but perhaps the last, in consecutive token slots. */
export interface Extent {
  readonly write: string
  /** The rows of the whole write, which fix the size of its last segment. */
  readonly writeRows: number
  readonly row: number
  readonly rows: number
  readonly bytes: number
  readonly slot: number
}

/** An extent that lies within one segment, and the offset of its first byte among the extents that it came from. */
export interface Piece extends Extent {
  readonly segment: Segment
  readonly offset: number
}

/** Rows `from` up to `to` of an extent: one extent, or none if that is no rows. */
export function sliceRows(geometry: Geometry, extent: Extent, from: number, to: number): Extent[] {
  if (from >= to) return []
  const { write, writeRows } = extent
  const bytes = Math.min(extent.bytes, to * geometry.rowBytes) - from * geometry.rowBytes
  return [{ write, writeRows, row: extent.row + from, rows: to - from, bytes, slot: extent.slot + from }]
}

/** Cuts extents at the ends of segments, and into at most `maxRows`. */
export function* piecesOf(geometry: Geometry, extents: Iterable<Extent>, maxRows = Infinity): Generator<Piece> {
  let offset = 0
  for (const extent of extents) {
    for (let from = 0; from < extent.rows; ) {
      const segment = segmentAt(geometry, extent.write, extent.writeRows, extent.row + from)
      const to = Math.min(extent.rows, from + maxRows, segment.firstRow + segment.rows - extent.row)
      for (const part of sliceRows(geometry, extent, from, to)) {
        yield { ...part, segment, offset }
        offset += part.bytes
      }
      from = to
    }
  }
}

/** Joins neighbours that are one run in their write and in their slots. */
export function coalesce(geometry: Geometry, extents: Iterable<Extent>): Extent[] {
  const joined: Extent[] = []
  for (const { write, writeRows, row, rows, bytes, slot } of extents) {
    const last = joined.at(-1)
    const follows = last?.write === write && last.row + last.rows === row && last.slot + last.rows === slot
    if (follows && last.bytes === last.rows * geometry.rowBytes) {
      joined[joined.length - 1] = { ...last, rows: last.rows + rows, bytes: last.bytes + bytes }
    } else {
      joined.push({ write, writeRows, row, rows, bytes, slot })
    }
  }
  return joined
}

/** The same rows in slots 0, 1, 2 and so on. */
export function renumber(geometry: Geometry, extents: readonly Extent[]): Extent[] {
  let next = 0
  return coalesce(
    geometry,
    extents.map((extent) => {
      next += extent.rows
      return { ...extent, slot: next - extent.rows }
    }),
  )
}

/** Gives the rows of `written` the slots of the rows that they replace, and then empty slots from `nextSlot`. */
export function inheritSlots(
  geometry: Geometry,
  written: Extent,
  replaced: readonly Extent[],
  nextSlot: number,
): Extent[] {
  const placed: Extent[] = []
  let from = 0
  for (const { slot, rows } of [...replaced, { slot: nextSlot, rows: written.rows }]) {
    const to = Math.min(written.rows, from + rows)
    for (const part of sliceRows(geometry, written, from, to)) placed.push({ ...part, slot })
    from = to
  }
  return coalesce(geometry, placed)
}
