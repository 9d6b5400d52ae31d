import { type Format, fromHex, HEADER_BYTES, Reader, Writer } from '../common/codec.js'
import { TAG_BYTES } from '../kernels/bls.js'
import { vaultBlockName } from '../public-audit/names.js'
import { BLOCK_BYTES } from '../stores/store.js'
import { MAX_SEGMENT_ROWS, MAX_STORES } from '../stores/vault-objects.js'

const TAGS: Format = { magic: 'TPTG', version: 1, label: 'object of tags' }
const COLUMN_KEY: Format = { magic: 'TPCK', version: 1, label: "store's copy of the public key" }

/** The rows that one tag covers. The last group of a segment may have fewer, and is continued with zeros. */
export const GROUP_ROWS = 8
export const GROUP_BYTES: number = GROUP_ROWS * BLOCK_BYTES
export const MAX_TAGS_BYTES: number = HEADER_BYTES + 2 + groupsIn(MAX_SEGMENT_ROWS) * TAG_BYTES

/** Tells a store its column and the owner's public key, so that it never has to take either from an auditor. */
export const KEY_OBJECT = 'public-key'
export const MAX_KEY_OBJECT_BYTES: number = 128 << 10

export interface Group {
  readonly write: string
  readonly segment: number
  /** Its place in the segment. */
  readonly index: number
}

export function groupsIn(rows: number): number {
  return Math.ceil(rows / GROUP_ROWS)
}

/** A write's id is never used twice and its segments never change, so a name never covers two contents in a column. */
export function groupName({ write, segment, index }: Group): Uint8Array {
  return vaultBlockName(fromHex(write), segment, index)
}

export function encodeTags(rows: number, tags: Uint8Array): Uint8Array {
  return new Writer(TAGS).uint(rows).fixed(tags).finish()
}

export function tagsBytes(rows: number): number {
  return encodeTags(rows, new Uint8Array()).length + groupsIn(rows) * TAG_BYTES
}

export function decodeTags(bytes: Uint8Array): { rows: number; tags: Uint8Array } {
  const reader = new Reader(bytes, TAGS)
  const rows = reader.uint(MAX_SEGMENT_ROWS)
  const tags = reader.fixed(groupsIn(rows) * TAG_BYTES)
  reader.end()
  return { rows, tags }
}

export function encodeKeyObject(column: number, publicKey: Uint8Array): Uint8Array {
  return new Writer(COLUMN_KEY).uint(column).bytes(publicKey).finish()
}

export function decodeKeyObject(bytes: Uint8Array): { column: number; publicKey: Uint8Array } {
  const reader = new Reader(bytes, COLUMN_KEY)
  const fields = { column: reader.uint(MAX_STORES - 1), publicKey: reader.bytes() }
  reader.end()
  return fields
}
