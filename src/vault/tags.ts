import { at } from '../common/check.js'
import { SecretKey } from '../public-audit/keys.js'
import { BLOCK_BYTES, type Store } from '../stores/store.js'
import type { Change } from './change.js'
import type { Context } from './context.js'
import type { Segment } from './format/geometry.js'
import { encodeKeyObject, encodeTags, GROUP_BYTES, groupName, groupsIn, KEY_OBJECT } from './format/tags.js'
import { sound } from './io/columns.js'

const auditKeys = new WeakMap<Context, SecretKey>()
/** Stores that this process has given the key object, and under which list of stores: `replace` may follow a wipe. */
const keyHolders = new WeakMap<Store, number>()

/** The vault's key for public audits. It derives from the owner's key, so `recover` needs nothing more. */
export function auditKeyOf(context: Context): SecretKey {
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
  context: Context,
  { write, index: segment, rows }: Segment,
  objects: readonly Uint8Array[],
): Promise<(column: number) => Uint8Array> {
  const names = Array.from({ length: groupsIn(rows) }, (_, index) => groupName({ write, segment, index }))
  const columns = objects.map((object, column) => ({ column, data: object.subarray(0, rows * BLOCK_BYTES) }))
  const tags = await auditKeyOf(context).tag(names, columns)
  return (column) => encodeTags(rows, at(tags, column))
}

/** Each column's key object. */
export async function keyObjects(context: Context): Promise<(column: number) => Uint8Array> {
  const publicKey = (await auditKeyOf(context).publicKey()).toBytes()
  return (column) => encodeKeyObject(column, publicKey)
}

/** Gives the stores what they need in order to make proofs. A folder of public files pays for this once. */
export async function storeKeyObjects(change: Change): Promise<void> {
  const { placement } = change.context.settings
  if (sound(change.columns).every(({ store }) => keyHolders.get(store) === placement)) return
  await change.store(KEY_OBJECT, await keyObjects(change.context))
  for (const { store } of sound(change.columns)) keyHolders.set(store, placement)
}
