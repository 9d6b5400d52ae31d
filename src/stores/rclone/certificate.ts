// The key and certificate by which one run of rclone and this process know each other. Node cannot make certificates.
import { generateKeyPairSync, randomBytes, sign, X509Certificate } from 'node:crypto'

const TAG = { integer: 2, bits: 3, oid: 6, text: 12, utcTime: 23, time: 24, sequence: 48, set: 49 } as const
const ECDSA_WITH_SHA256 = Buffer.from('2a8648ce3d040302', 'hex')
const COMMON_NAME = Buffer.from('550403', 'hex')

/** Both as PEM. */
export interface Identity {
  readonly key: string
  readonly cert: string
}

/** One DER value, of less than 64 KiB. */
function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts)
  const { length } = body
  const size = length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff]
  return Buffer.concat([Uint8Array.of(tag, ...size), body])
}

/** Self-signed, and valid at any date, so that a wrong clock does no harm. */
export function makeIdentity(): Identity {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const algorithm = der(TAG.sequence, der(TAG.oid, ECDSA_WITH_SHA256))
  const commonName = der(TAG.sequence, der(TAG.oid, COMMON_NAME), der(TAG.text, Buffer.from('tallystick')))
  const name = der(TAG.sequence, der(TAG.set, commonName))
  const [from, until] = [der(TAG.utcTime, Buffer.from('500101000000Z')), der(TAG.time, Buffer.from('99991231235959Z'))]
  const serial = der(TAG.integer, Uint8Array.of(1), randomBytes(15))
  const key = publicKey.export({ type: 'spki', format: 'der' })
  const signed = der(TAG.sequence, serial, algorithm, name, der(TAG.sequence, from, until), name, key)
  const signature = der(TAG.bits, Uint8Array.of(0), sign('sha256', signed, privateKey))
  return {
    key: privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
    cert: new X509Certificate(der(TAG.sequence, signed, algorithm, signature)).toString(),
  }
}
