// A pack is a run of rows that holds many small files end to end. Its manifest is followed by its contents: an entry for
// each version in it, and the removals that were committed with them.

import type { EntryRecord, PackEntry, Removal } from '../../catalog/entries.js'
import { encodeName, hiddenName, isHidden } from '../../catalog/names.js'
import { equalBytes, type Format, fromHex, Reader, toHex, Writer } from '../../common/codec.js'
import { SEAL_OVERHEAD_BYTES, seal, unseal } from '../../common/crypto.js'
import { quickHmac } from '../../common/hmac.js'
import { sumOf } from '../../common/numbers.js'
import { ID_BYTES, type ManifestId } from '../../stores/vault-objects.js'
import { readAttributes, writeAttributes } from './attributes.js'
import type { Geometry } from './geometry.js'
import type { Keys, Secrets } from './keys.js'
import { MAX_RECORD_BYTES } from './layout.js'
import { openManifest, type Revision, readName } from './manifest.js'
import { manifestName } from './object-names.js'

/** Entries and removals in one pack. */
export const MAX_PACK_ITEMS = 4096
export const MAX_CONTENTS_BYTES: number = 1 << 20
/** No object that holds a pack's manifest and contents is larger. */
export const MAX_PACK_MANIFEST_BYTES: number = MAX_CONTENTS_BYTES + MAX_RECORD_BYTES
/** More than an entry takes besides its name, or a removal in all. */
const ITEM_BYTES = 72
const MAC_BYTES = 12

const OBJECT: Format = { magic: 'TSpk', version: 1, label: "pack's manifest" }
const CONTENTS: Format = { magic: 'TSpc', version: 1, label: "pack's contents" }

export interface Contents {
  readonly entries: readonly PackEntry[]
  readonly removals: readonly Removal[]
  /** Whether its rows also hold bytes of calls that failed, which gc must remove. */
  readonly waste: boolean
}

/** A file below this size is packed. Above it, rows of its own waste little, and let edits cost little. */
export function packedBelow({ segmentRows, rowBytes }: Geometry): number {
  return Math.min(1 << 20, Math.floor((segmentRows * rowBytes) / 4))
}

/** The bytes of files that one pack takes. At 4+2 that is just under one segment. */
export function packCapacity({ segmentRows, rowBytes }: Geometry): number {
  return Math.min(16_000_000, 4 * segmentRows * rowBytes)
}

/** The shares of a pack's three limits that one item takes: of its rows, its items and its contents. */
export function sharesOf(geometry: Geometry, name: string, size: number): number[] {
  const contents = (Buffer.byteLength(name) + ITEM_BYTES) / (MAX_CONTENTS_BYTES - SEAL_OVERHEAD_BYTES - ITEM_BYTES)
  return [size / packCapacity(geometry), 1 / MAX_PACK_ITEMS, contents]
}

export function packId(keys: Keys, ...parts: (Uint8Array | string)[]): string {
  return keys.tag('pack id', ...parts)
}

/** The name says what kind of pack it is. */
export function packName(id: string): string {
  return hiddenName(`pack/${id}`)
}

/** How many things were put in a pack. If fewer than that count, it is worth rewriting. */
export function totalOf({ entries, removals, waste }: Contents): number {
  return entries.length + removals.length + Number(waste)
}

export function sealContents(keys: Keys, id: ManifestId, { entries, removals, waste }: Contents): Uint8Array {
  const writer = new Writer().uint(Number(waste))
  writer.list(entries, (entry) => {
    writer.bytes(encodeName(entry.name)).uint(entry.version).uint(entry.stamp).uint(entry.generation).uint(entry.oldest)
    writeAttributes(writer.uint(entry.start).uint(entry.size), entry)
  })
  writer.list(removals, ({ file, version, stamp }) => writer.fixed(fromHex(file)).uint(version).uint(stamp))
  return seal(keys.records, CONTENTS, manifestName(keys, id), writer.finish())
}

/** `packBytes` is the size of the pack that they describe. */
export function readContents(reader: Reader, packBytes: number): Contents {
  const waste = reader.uint(1) === 1
  const entries = reader.list(MAX_PACK_ITEMS, (): PackEntry => {
    const name = readName(reader) || reader.fail('a name is empty')
    const [version, stamp, generation] = [
      reader.uint() || reader.fail('a version is zero'),
      reader.uint(),
      reader.uint(),
    ]
    const [oldest, start] = [reader.uint(version), reader.uint(packBytes)]
    const size = reader.uint(packBytes - start)
    const { mode, modifiedMs } = readAttributes(reader)
    return { name, version, stamp, generation, oldest, start, size, mode, modifiedMs }
  })
  const removals = reader.list(MAX_PACK_ITEMS - entries.length, () => {
    return {
      file: toHex(reader.fixed(ID_BYTES)),
      version: reader.uint() || reader.fail('a version is zero'),
      stamp: reader.uint(),
    }
  })
  reader.end()
  return { entries, removals, waste }
}

export function openContents(keys: Keys, pack: Revision, sealed: Uint8Array): Contents {
  return readContents(unseal(keys.records, CONTENTS, manifestName(keys, pack), sealed), sumOf(pack.layout, 'bytes'))
}

/** What comes before the contents in a pack's manifest on the stores. */
export function packManifestStart(manifest: Uint8Array): Uint8Array {
  return new Writer(OBJECT).bytes(manifest).finish()
}

export interface OpenedPack {
  readonly revision: Revision
  readonly contents: Contents
  readonly sealedContents: Uint8Array
}

/** Throws unless `object` is the owner's manifest for exactly this pack. */
export function openPackManifest(vault: Secrets, id: ManifestId, object: Uint8Array): OpenedPack {
  const reader = new Reader(object, OBJECT)
  const revision = openManifest(vault, id, reader.bytes(MAX_RECORD_BYTES))
  const sealedContents = reader.fixed(revision.contentsBytes ?? 0)
  reader.end()
  return { revision, contents: openContents(vault.keys, revision, sealedContents), sealedContents }
}

function macOf(keys: Keys, entry: PackEntry, pack: string): Uint8Array {
  const { name, version, stamp, generation, oldest, start, size, mode = '', modifiedMs = '' } = entry
  const fields = `${pack} ${version} ${stamp} ${generation} ${oldest} ${start} ${size} ${mode} ${modifiedMs} `
  const mac = quickHmac(keys.entries(), [fields, isHidden(name) ? encodeName(name) : name], 'binary')
  return Buffer.from(mac.slice(0, MAC_BYTES), 'binary')
}

/** An entry as the catalog keeps it. */
export function entryRecord(keys: Keys, entry: PackEntry, pack: string): EntryRecord {
  const { name, version, stamp, generation, oldest, start, size, mode, modifiedMs } = entry
  return {
    name,
    version,
    stamp,
    generation,
    oldest,
    pack,
    start,
    size,
    mode,
    modifiedMs,
    mac: macOf(keys, entry, pack),
  }
}

export function isAuthentic(keys: Keys, record: EntryRecord): boolean {
  return equalBytes(macOf(keys, record, record.pack), record.mac)
}
