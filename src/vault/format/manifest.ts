import { type Format, toHex, Writer } from '../../common/codec.js'
import { seal, unseal } from '../../common/crypto.js'
import type { ManifestId } from '../../stores/vault-objects.js'
import { noticeIn, signNotice } from '../../tickets/notice.js'
import type { Keys } from './keys.js'
import { type Layout, readLayout, writeLayout } from './layout.js'
import { manifestName } from './object-names.js'

export const MAX_NAME_BYTES = 2048

/** What the command line keeps of a file on disk. */
export interface Attributes {
  readonly mode?: number
  readonly modifiedMs?: number
}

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
}

const MANIFEST: Format = { magic: 'TSmf', version: 1, label: 'manifest' }

/** Numbers that may be absent are stored plus one. */
const present = (value: number | undefined): number => (value === undefined ? 0 : value + 1)
const absent = (stored: number): number | undefined => (stored === 0 ? undefined : stored - 1)

export function sealManifest(keys: Keys, revision: Revision): Uint8Array {
  const writer = new Writer().text(revision.name ?? '').uint(revision.oldest)
  writer.uint(revision.public ? 1 : 0).uint(present(revision.mode))
  writer.uint(present(revision.modifiedMs)).uint(revision.nextSlot)
  const body = writeLayout(writer, revision.layout).finish()
  const removed = revision.name === undefined
  const notice = revision.announced ? signNotice(keys.signing(), { ...revision, removed }) : new Uint8Array()
  return Buffer.concat([notice, seal(keys.records, MANIFEST, manifestName(keys, revision) + toHex(notice), body)])
}

/** Throws unless `sealed` is the owner's manifest for exactly this revision. */
export function openManifest(keys: Keys, id: ManifestId, sealed: Uint8Array): Revision {
  const notice = noticeIn(sealed)
  const reader = unseal(keys.records, MANIFEST, manifestName(keys, id) + toHex(notice), sealed.subarray(notice.length))
  const revision: Revision = {
    file: id.file,
    version: id.version,
    stamp: id.stamp,
    generation: id.generation,
    name: reader.text(MAX_NAME_BYTES) || undefined,
    oldest: reader.uint(),
    public: reader.uint(1) === 1,
    ...(notice.length > 0 && { announced: true }),
    mode: absent(reader.uint()),
    modifiedMs: absent(reader.uint()),
    nextSlot: reader.uint(),
    layout: readLayout(reader),
  }
  reader.end()
  return revision
}
