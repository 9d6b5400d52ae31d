// The names and sizes of a vault's objects, as far as a store and an auditor need to know them. Neither has a key.
import { HEADER_BYTES } from '../common/codec.js'
import { BLOCK_BYTES } from './store.js'

export const ID_BYTES = 16
export const FINGERPRINT_BYTES = 16
export const MAX_STORES = 256
export const MAX_SEGMENT_ROWS = 1024
/** The trailer's format header and AES-GCM tag. */
const TRAILER_OVERHEAD_BYTES = 21

export const MANIFESTS = 'manifests/'
export const SEGMENTS = 'segments/'

/** Names a segment: the write that made it, and its place in that write. */
export interface SegmentId {
  readonly write: string
  readonly index: number
}

/** Names one manifest of a file. */
export interface ManifestId {
  readonly file: string
  readonly version: number
  readonly stamp: number
  readonly generation: number
}

/** Spreads objects over 256 folders. */
export function objectName(folder: string, id: string): string {
  return `${folder}${id.slice(0, 2)}/${id}`
}

export function segmentName({ write, index }: SegmentId): string {
  return objectName(SEGMENTS, `${write}-${index}`)
}

export function tagsName({ write, index }: SegmentId): string {
  return objectName('tags/', `${write}-${index}`)
}

export function trailerBytes(rows: number): number {
  return rows * FINGERPRINT_BYTES + TRAILER_OVERHEAD_BYTES
}

/** The size of a segment's object on each store. */
export function objectBytes(rows: number): number {
  return rows * BLOCK_BYTES + trailerBytes(rows)
}

/** The rows of a segment whose object has this size. It is no whole number if the size is not a segment's. */
export function rowsOfObject(bytes: number): number {
  return (bytes - objectBytes(0)) / (BLOCK_BYTES + FINGERPRINT_BYTES)
}

/** Where a block's sealed fingerprint lies in a segment's object of this size. */
export function fingerprintOffset(bytes: number, block: number): number {
  return rowsOfObject(bytes) * BLOCK_BYTES + HEADER_BYTES + block * FINGERPRINT_BYTES
}
