// HMAC-SHA-256 (RFC 2104) of short messages, from two one-shot hashes. Each packed file takes several, and `createHmac`
// spends far longer on making and collecting its object than on hashing.
import { createHmac, hash } from 'node:crypto'

const BLOCK_BYTES = 64
const DIGEST_BYTES = 32
const INNER_PAD = 0x36
const OUTER_PAD = 0x5c

const inner = Buffer.allocUnsafeSlow(8 << 10)
const outer = Buffer.allocUnsafeSlow(BLOCK_BYTES + DIGEST_BYTES)

/** The HMAC of the parts, end to end. A number stands for its four bytes, lowest first. It is for ids and MACs, not keys. */
export function quickHmac(
  key: Uint8Array,
  parts: readonly (Uint8Array | string | number)[],
  encoding: 'hex' | 'binary',
): string {
  let most = BLOCK_BYTES
  // One UTF-16 unit takes at most three bytes of UTF-8.
  for (const part of parts) most += typeof part === 'number' ? 4 : (typeof part === 'string' ? 3 : 1) * part.length
  const message = most <= inner.length ? inner : Buffer.allocUnsafeSlow(most)
  let end = BLOCK_BYTES
  for (const part of parts) {
    if (typeof part === 'number') end = message.writeUInt32LE(part, end)
    else if (typeof part === 'string') end += message.write(part, end)
    else {
      message.set(part, end)
      end += part.length
    }
  }
  if (key.length > BLOCK_BYTES)
    return createHmac('sha256', key).update(message.subarray(BLOCK_BYTES, end)).digest(encoding)
  for (let index = 0; index < BLOCK_BYTES; index++) {
    const byte = index < key.length ? (key[index] ?? 0) : 0
    message[index] = byte ^ INNER_PAD
    outer[index] = byte ^ OUTER_PAD
  }
  // A digest comes several times faster as text than as a buffer.
  outer.write(hash('sha256', message.subarray(0, end), 'binary'), BLOCK_BYTES, 'binary')
  return hash('sha256', outer, encoding)
}
