import { isUtf8 } from 'node:buffer'
import { decodeName, encodeName } from '../../catalog/names.js'
import { type Format, HEADER_BYTES, type Reader, toHex, Writer } from '../../common/codec.js'
import { seal, unseal } from '../../common/crypto.js'
import { TallystickError } from '../../common/errors.js'
import type { ManifestId } from '../../stores/vault-objects.js'
import { noticeIn, signNotice } from '../../tickets/notice.js'
import type { Attributes } from './attributes.js'
import { absent, present, readAttributes, writeAttributes } from './attributes.js'
import type { Shape } from './geometry.js'
import type { Keys, Secrets } from './keys.js'
import { type Layout, readLayout, writeLayout } from './layout.js'
import { manifestName } from './object-names.js'

export const MAX_NAME_BYTES = 2048

/** One state of a file. Its stamp is the time of its commit, and is above the stamp of the version before. */
export interface Revision extends ManifestId, Attributes {
  /** Absent if this version is the file's removal. */
  readonly name: string | undefined
  /** The oldest version that is retained along with this one. */
  readonly oldest: number
  /** Whether its segments have tags for public audits. */
  readonly public: boolean
  /** Whether its manifest begins with a notice, as all do once the file has had a public version. */
  readonly announced?: boolean
  /** Every slot from here on is empty. */
  readonly nextSlot: number
  readonly layout: Layout
  /** The m and k of its writes. A manifest of version 1 has none, and keeps that version so that it keeps its bytes. */
  readonly coding?: Pick<Shape, 'dataColumns' | 'parityColumns'>
  /** The size of a pack's sealed contents, which follow its manifest on the stores. */
  readonly contentsBytes?: number
}

const MANIFEST: Format = { magic: 'TSmf', version: 2, label: 'manifest' }
const MANIFEST_1: Format = { ...MANIFEST, version: 1 }
/** A hidden name has a few bytes before the user's. */
const MAX_STORED_NAME_BYTES = MAX_NAME_BYTES + 64

export function readName(reader: Reader): string {
  const bytes = reader.bytes(MAX_STORED_NAME_BYTES)
  return isUtf8(bytes.subarray(bytes[0] === 0xff ? 1 : 0)) ? decodeName(bytes) : reader.fail('a name is not UTF-8')
}

function bodyOf(revision: Revision): Uint8Array {
  const { coding } = revision
  const writer = new Writer()
    .bytes(encodeName(revision.name ?? ''))
    .uint(revision.oldest)
    .uint(revision.public ? 1 : 0)
  if (coding) {
    writeAttributes(writer, revision).uint(revision.contentsBytes ?? 0)
    // The last number counts the writes that were coded with another m and k.
    writer.uint(coding.dataColumns).uint(coding.parityColumns).uint(0)
  } else writer.uint(present(revision.mode)).uint(present(revision.modifiedMs))
  return writeLayout(writer.uint(revision.nextSlot), revision.layout).finish()
}

export function sealManifest(keys: Keys, revision: Revision): Uint8Array {
  const removed = revision.name === undefined
  const notice = revision.announced ? signNotice(keys.signing(), { ...revision, removed }) : new Uint8Array()
  const context = manifestName(keys, revision) + toHex(notice)
  return Buffer.concat([notice, seal(keys.records, revision.coding ? MANIFEST : MANIFEST_1, context, bodyOf(revision))])
}

/** The fields that version 2 has in the place of version 1's mode and time. */
function readSecondVersion(reader: Reader, shape: Shape): Partial<Revision> {
  const fields = { ...readAttributes(reader), contentsBytes: reader.uint() || undefined }
  const coding = { dataColumns: reader.uint(), parityColumns: reader.uint() }
  if (coding.dataColumns !== shape.dataColumns || coding.parityColumns !== shape.parityColumns || reader.uint() > 0) {
    const message =
      "This file has rows of another shape than the vault's, which this release cannot read. Upgrade tallystick."
    throw new TallystickError('UNSUPPORTED_VERSION', message)
  }
  return { ...fields, coding }
}

/** Throws unless `sealed` is the owner's manifest for exactly this revision. */
export function openManifest({ keys, geometry }: Secrets, id: ManifestId, sealed: Uint8Array): Revision {
  const notice = noticeIn(sealed)
  const record = sealed.subarray(notice.length)
  const format = record[HEADER_BYTES - 1] === 1 ? MANIFEST_1 : MANIFEST
  const reader = unseal(keys.records, format, manifestName(keys, id) + toHex(notice), record)
  const revision: Revision = {
    file: id.file,
    version: id.version,
    stamp: id.stamp,
    generation: id.generation,
    name: readName(reader) || undefined,
    oldest: reader.uint(),
    public: reader.uint(1) === 1,
    ...(notice.length > 0 && { announced: true }),
    ...(format === MANIFEST
      ? readSecondVersion(reader, geometry)
      : { mode: absent(reader.uint()), modifiedMs: absent(reader.uint()) }),
    nextSlot: reader.uint(),
    layout: readLayout(reader),
  }
  reader.end()
  return revision
}
