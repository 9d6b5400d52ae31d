import { type Format, fromHex, Reader, toHex, view, Writer } from '../common/codec.js'
import { openSigned, SIGNATURE_BYTES, type SigningKey } from '../public-audit/signature.js'
import { ID_BYTES, type ManifestId } from '../stores/vault-objects.js'

const NOTICE: Format = { magic: 'TPNO', version: 1, label: 'notice' }
export const MAX_NOTICE_BYTES = 128

/**
 * The owner's signed statement that a revision exists. It forms the first bytes of the manifest of a file that is or
 * has been public, so it reaches the stores with the commit and is repaired with the manifest.
 */
export interface Notice extends ManifestId {
  /** The oldest version that is retained along with this one. */
  readonly oldest: number
  readonly removed: boolean
}

export function writeRevisionId(writer: Writer, { file, version, stamp, generation }: ManifestId): Writer {
  return writer.fixed(fromHex(file)).uint(version).uint(stamp).uint(generation)
}

export function readRevisionId(reader: Reader): ManifestId {
  return {
    file: toHex(reader.fixed(ID_BYTES)),
    version: reader.uint(),
    stamp: reader.uint(),
    generation: reader.uint(),
  }
}

export function signNotice(key: SigningKey, notice: Notice): Uint8Array {
  return key.sign(writeRevisionId(new Writer(NOTICE), notice).uint(notice.oldest).uint(Number(notice.removed)))
}

function readNotice(reader: Reader): Notice {
  return { ...readRevisionId(reader), oldest: reader.uint(), removed: reader.uint(1) === 1 }
}

export function openNotice(signer: Uint8Array, bytes: Uint8Array): Notice {
  const reader = openSigned(signer, NOTICE, bytes)
  const notice = readNotice(reader)
  reader.end()
  return notice
}

/** The notice that a manifest begins with, unchecked; empty if it has none. */
export function noticeIn(manifest: Uint8Array): Uint8Array {
  if (view(manifest).toString('latin1', 0, NOTICE.magic.length) !== NOTICE.magic) return manifest.subarray(0, 0)
  const reader = new Reader(manifest, NOTICE)
  readNotice(reader)
  reader.fixed(SIGNATURE_BYTES)
  return manifest.subarray(0, manifest.length - reader.remaining)
}

/** How a notice shows that the stores need no longer hold a revision, if it does. What it shows stays true for ever. */
export function supersedes(notice: Notice, old: ManifestId): 'removed' | 'replaced' | 'compacted' | undefined {
  if (notice.file !== old.file || notice.stamp < old.stamp) return undefined
  if (notice.stamp === old.stamp) return notice.generation > old.generation ? 'compacted' : undefined
  // A later commit with no higher a version was made through another copy of the catalog, and `recover` prefers it.
  if (notice.oldest <= old.version && notice.version > old.version) return undefined
  return notice.removed ? 'removed' : 'replaced'
}
