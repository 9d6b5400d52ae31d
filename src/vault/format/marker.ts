import { createHash } from 'node:crypto'
import type { CatalogFormat } from '../../catalog/schema.js'
import { equalBytes, type Format, fromHex, HEADER_BYTES, Reader, toHex, Writer } from '../../common/codec.js'
import { messageOf } from '../../common/errors.js'
import { throwIfLocal } from '../../common/local-trouble.js'
import { readObject } from '../../stores/objects.js'
import { MARKER, type Store, type StoreOptions } from '../../stores/store.js'
import { ID_BYTES } from '../../stores/vault-objects.js'
import type { Shape } from './geometry.js'
import type { Keys } from './keys.js'

/** Says which vault and column a place holds, and all that `recover` needs to know of the vault's shape. */
export interface Marker extends Shape {
  /** The vault's format. A program that knows only an earlier one then leaves the store alone. */
  readonly format: CatalogFormat
  readonly column: number
  /** The number of the list of stores that brought this place in. */
  readonly placement: number
}

/** What a place turned out to be. */
export type Identity =
  | { readonly state: 'online'; readonly marker: Marker }
  | { readonly state: 'unmarked' | 'damaged' | 'foreign' | 'unreachable'; readonly detail: string }

const FORMAT: Format = { magic: 'TSmk', version: 2, label: 'store marker' }
const MAX_BYTES = 4096
const CHECKSUM_BYTES = 8

const DAMAGED: Identity = { state: 'damaged', detail: 'its marker is damaged' }

/** Needs no key, so that a rotten marker can be told from another vault's. Every format version ends in it. */
function checksum(bytes: Uint8Array): Uint8Array {
  return createHash('sha256').update(bytes).digest().subarray(0, CHECKSUM_BYTES)
}

function isWhole(bytes: Uint8Array): boolean {
  return equalBytes(checksum(bytes.subarray(0, -CHECKSUM_BYTES)), bytes.subarray(-CHECKSUM_BYTES))
}

export function encodeMarker(keys: Keys, marker: Marker): Uint8Array {
  const writer = new Writer({ ...FORMAT, version: marker.format })
    .fixed(fromHex(keys.vaultId))
    .uint(marker.column)
    .uint(marker.placement)
  writer.uint(marker.dataColumns).uint(marker.parityColumns).uint(marker.segmentRows).uint(marker.keep)
  writer.fixed(fromHex(keys.tag('marker', writer.finish())))
  return writer.fixed(checksum(writer.finish())).finish()
}

function decodeMarker(keys: Keys, bytes: Uint8Array): Identity {
  const body = bytes.subarray(0, -CHECKSUM_BYTES)
  if (!isWhole(bytes)) return DAMAGED
  try {
    const format = body[HEADER_BYTES - 1] === 1 ? 1 : 2
    const reader = new Reader(body, { ...FORMAT, version: format })
    const vaultId = toHex(reader.fixed(ID_BYTES))
    if (vaultId !== keys.vaultId) return { state: 'foreign', detail: `it belongs to another vault, ${vaultId}` }
    const marker: Marker = {
      format,
      column: reader.uint(),
      placement: reader.uint(),
      dataColumns: reader.uint(),
      parityColumns: reader.uint(),
      segmentRows: reader.uint(),
      keep: reader.uint(),
    }
    return equalBytes(encodeMarker(keys, marker), bytes) ? { state: 'online', marker } : DAMAGED
  } catch (error) {
    return { state: 'foreign', detail: messageOf(error) }
  }
}

/** The vault that a place says it belongs to. Without the key, nothing shows that this is so. */
export async function vaultIdOn(store: Store, options?: StoreOptions): Promise<string | undefined> {
  const bytes = await readObject(store, MARKER, MAX_BYTES, options)
  return bytes && isWhole(bytes) ? toHex(bytes.subarray(HEADER_BYTES, HEADER_BYTES + ID_BYTES)) : undefined
}

/** Reads a place's marker. A failure is one more answer, unless it is this machine's own. */
export async function identify(keys: Keys, store: Store, options?: StoreOptions): Promise<Identity> {
  try {
    const bytes = new Uint8Array(MAX_BYTES)
    const size = await store.read(MARKER, 0, bytes, options)
    if (size === undefined) return { state: 'unmarked', detail: 'it has no marker, so its disk may not be mounted' }
    return size <= MAX_BYTES ? decodeMarker(keys, bytes.subarray(0, size)) : DAMAGED
  } catch (error) {
    throwIfLocal(error)
    return { state: 'unreachable', detail: messageOf(error) }
  }
}
