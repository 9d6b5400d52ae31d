import { toHex } from '../common/codec.js'
import { PublicKey, sha256 } from '../public-audit/keys.js'

const KEPT_KEYS = 8

const keys = new Map<string, Promise<PublicKey>>()

/** `PublicKey.fromBytes`, which is slow, remembered for the last few keys. */
export function parsedKey(bytes: Uint8Array): Promise<PublicKey> {
  const id = toHex(sha256(bytes))
  const key = keys.get(id) ?? PublicKey.fromBytes(bytes)
  keys.delete(id)
  keys.set(id, key)
  for (const old of [...keys.keys()].slice(0, -KEPT_KEYS)) keys.delete(old)
  return key
}
