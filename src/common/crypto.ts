import { createCipheriv, createDecipheriv, createHmac } from 'node:crypto'
import { type Format, HEADER_BYTES, Reader, Writer } from './codec.js'
import { quickHmac } from './hmac.js'

export const KEY_BYTES = 32
const SALT_BYTES = 16
const TAG_BYTES = 16
const ZERO_NONCE = new Uint8Array(12)

/** What `seal` adds to a body. */
export const SEAL_OVERHEAD_BYTES: number = HEADER_BYTES + SALT_BYTES + TAG_BYTES

/** A 32-byte key for one purpose: HMAC-SHA-256 over the label and the parts, each prefixed with its length. */
export function deriveKey(key: Uint8Array, label: string, ...parts: (Uint8Array | string)[]): Uint8Array {
  const hmac = createHmac('sha256', key)
  const length = Buffer.alloc(4)
  for (const part of [`tallystick ${label}`, ...parts]) {
    length.writeUInt32LE(Buffer.byteLength(part))
    hmac.update(length).update(part)
  }
  return hmac.digest()
}

/** `deriveKey` in hex, for a short value that is no secret and is needed often. */
export function deriveHex(key: Uint8Array, label: string, parts: readonly (Uint8Array | string)[]): string {
  const message: (Uint8Array | string | number)[] = []
  for (const part of [`tallystick ${label}`, ...parts]) message.push(Buffer.byteLength(part), part)
  return quickHmac(key, message, 'hex')
}

/**
 * Encrypts a record and binds it to `context`, such as its object name. The AES-256-GCM key derives from a keyed hash
 * of the content, so equal records give equal bytes, which lets repair rewrite them, and no key covers two contents.
 */
export function seal(key: Uint8Array, format: Format, context: string, body: Uint8Array): Uint8Array {
  const header = new Writer(format).finish()
  const salt = deriveKey(key, 'record salt', header, context, body).subarray(0, SALT_BYTES)
  const cipher = createCipheriv('aes-256-gcm', deriveKey(key, 'record', header, context, salt), ZERO_NONCE)
  return Buffer.concat([header, salt, cipher.update(body), cipher.final(), cipher.getAuthTag()])
}

/** A reader over the body of a sealed record. Throws `MALFORMED` unless the record is authentic for `context`. */
export function unseal(key: Uint8Array, format: Format, context: string, sealed: Uint8Array): Reader {
  const reader = new Reader(sealed, format)
  const salt = reader.fixed(SALT_BYTES)
  const body = reader.fixed(Math.max(0, reader.remaining - TAG_BYTES))
  const recordKey = deriveKey(key, 'record', sealed.subarray(0, HEADER_BYTES), context, salt)
  const decipher = createDecipheriv('aes-256-gcm', recordKey, ZERO_NONCE).setAuthTag(reader.fixed(TAG_BYTES))
  const plain = decipher.update(body)
  try {
    decipher.final()
  } catch {
    reader.fail('it fails authentication')
  }
  return new Reader(plain, format.label)
}
