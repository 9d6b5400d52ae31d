import { BLOCK_BYTES } from '../../stores/store.js'
import { MAX_SEGMENT_ROWS } from '../../stores/vault-objects.js'

/** A data block's share of the file: the block less its AES-GCM tag. */
export const PAYLOAD_BYTES = 4080
export const MAX_KEEP = 10_000
/** Leaves room for empty slots, which are numbered in 32 bits. */
export const MAX_FILE_ROWS: number = 2 ** 31

/** What the n objects of one segment may add up to. A write holds three segments in memory. */
const SEGMENT_BUDGET_BYTES = 28 << 20

/** What is fixed when a vault is created. */
export interface Shape {
  readonly dataColumns: number
  readonly parityColumns: number
  readonly segmentRows: number
  /** How many versions of each file are retained. */
  readonly keep: number
}

export interface Geometry extends Shape {
  readonly columns: number
  readonly rowBytes: number
}

/** A run of one write's rows that each store holds as one object. */
export interface Segment {
  readonly write: string
  readonly index: number
  readonly firstRow: number
  readonly rows: number
}

export function geometryOf({ dataColumns, parityColumns, segmentRows, keep }: Shape): Geometry {
  const columns = dataColumns + parityColumns
  return { dataColumns, parityColumns, segmentRows, keep, columns, rowBytes: dataColumns * PAYLOAD_BYTES }
}

export function describeShape({ dataColumns, parityColumns, segmentRows, keep }: Shape): string {
  return `${dataColumns}+${parityColumns}, ${segmentRows} rows a segment, keep ${keep}`
}

export function defaultSegmentRows(columns: number): number {
  return Math.min(MAX_SEGMENT_ROWS, 2 ** Math.floor(Math.log2(SEGMENT_BUDGET_BYTES / BLOCK_BYTES / columns)))
}

/** The segment that holds `row` of a write that has `writeRows` in all. */
export function segmentAt(geometry: Geometry, write: string, writeRows: number, row: number): Segment {
  const index = Math.floor(row / geometry.segmentRows)
  const firstRow = index * geometry.segmentRows
  return { write, index, firstRow, rows: Math.min(geometry.segmentRows, writeRows - firstRow) }
}

/**
 * How many stores must take a manifest before a change is safe. `recover` may be given any m stores, so k + 1 copies
 * make sure that it sees one. If k > m, a write may itself reach only m + 1 stores, and that many must do.
 */
export function manifestQuorum({ dataColumns, parityColumns }: Shape): number {
  return Math.min(dataColumns, parityColumns) + 1
}
