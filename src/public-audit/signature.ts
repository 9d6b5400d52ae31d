import { createPrivateKey, createPublicKey, type KeyObject, sign, verify } from 'node:crypto'
import { type Format, fromHex, HEADER_BYTES, Reader, type Writer } from '../common/codec.js'

export const SIGNER_BYTES = 32
export const SIGNATURE_BYTES = 64

// The DER that precedes a raw Ed25519 key (RFC 8410).
const PRIVATE_PREFIX = fromHex('302e020100300506032b657004220420')
const PUBLIC_PREFIX = fromHex('302a300506032b6570032100')

/** An Ed25519 key. It signs whole records, header included, so one kind can never pass for another. */
export class SigningKey {
  readonly #key: KeyObject
  /** The public half. */
  readonly signer: Uint8Array

  constructor(seed: Uint8Array) {
    this.#key = createPrivateKey({ key: Buffer.concat([PRIVATE_PREFIX, seed]), format: 'der', type: 'pkcs8' })
    this.signer = createPublicKey(this.#key).export({ format: 'der', type: 'spki' }).subarray(PUBLIC_PREFIX.length)
  }

  sign(record: Writer): Uint8Array {
    return record.fixed(sign(null, record.finish(), this.#key)).finish()
  }
}

/** A reader over a copy of a signed record's body. Throws `MALFORMED` unless `signer` signed it. */
export function openSigned(signer: Uint8Array, format: Format, record: Uint8Array): Reader {
  const bytes = new Uint8Array(record)
  const reader = new Reader(bytes, format)
  const body = reader.fixed(Math.max(0, reader.remaining - SIGNATURE_BYTES))
  const key = createPublicKey({ key: Buffer.concat([PUBLIC_PREFIX, signer]), format: 'der', type: 'spki' })
  if (!verify(null, bytes.subarray(0, HEADER_BYTES + body.length), key, reader.fixed(SIGNATURE_BYTES))) {
    reader.fail("it does not carry the owner's signature")
  }
  return new Reader(body, format.label)
}
