import { at } from '../../common/check.js'
import { SecretKey } from '../../public-audit/keys.js'
import { BLOCK_BYTES } from '../../stores/store.js'
import { encodeKeyObject, encodeTags, GROUP_BYTES, groupName, groupsIn } from '../../tickets/tags.js'
import type { Segment } from '../format/geometry.js'
import type { Secrets } from '../format/keys.js'

const auditKeys = new WeakMap<Secrets, SecretKey>()

/** The vault's key for public audits. It derives from the owner's key, so `recover` needs nothing more. */
export function auditKeyOf(context: Secrets): SecretKey {
  const { keys, geometry } = context
  const shape = { blockBytes: GROUP_BYTES, columns: geometry.columns }
  const key = auditKeys.get(context) ?? new SecretKey(keys.derive('public audit'), shape, keys.signing())
  auditKeys.set(context, key)
  return key
}

/**
 * Each column's object of tags for a segment. Every block in `objects` must be the original: a store that got tags for
 * two contents under one name could forge proofs.
 */
export async function tagSegment(
  context: Secrets,
  { write, index: segment, rows }: Segment,
  objects: readonly Uint8Array[],
): Promise<(column: number) => Uint8Array> {
  const names = Array.from({ length: groupsIn(rows) }, (_, index) => groupName({ write, segment, index }))
  const columns = objects.map((object, column) => ({ column, data: object.subarray(0, rows * BLOCK_BYTES) }))
  const tags = await auditKeyOf(context).tag(names, columns)
  return (column) => encodeTags(rows, at(tags, column))
}

/** Each column's key object. */
export async function keyObjects(context: Secrets): Promise<(column: number) => Uint8Array> {
  const publicKey = (await auditKeyOf(context).publicKey()).toBytes()
  return (column) => encodeKeyObject(column, publicKey)
}
