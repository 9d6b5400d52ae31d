import { createHash, randomBytes } from 'node:crypto'
import { checkBytes, checkInteger, invalid } from '../common/check.js'
import { equalBytes, type Format, Reader, Writer } from '../common/codec.js'
import { deriveKey, KEY_BYTES } from '../common/crypto.js'
import { TallystickError } from '../common/errors.js'
import {
  computeTags,
  decodePoints,
  derivePoints,
  G2_BYTES,
  type KeyPoints,
  SECTOR_BYTES,
  TAG_BYTES,
} from '../kernels/bls.js'
import { openSigned, SIGNER_BYTES, SigningKey } from './signature.js'

const SECRET_KEY: Format = { magic: 'TPSK', version: 1, label: 'secret audit key' }
const PUBLIC_KEY: Format = { magic: 'TPPK', version: 1, label: 'public audit key' }

const DEFAULT_BLOCK_BYTES = 32768
const MAX_SECTORS = 4096
const MAX_COLUMNS = 256
const CHECKSUM_BYTES = 4
export const MAX_BLOCK_BYTES: number = MAX_SECTORS * SECTOR_BYTES

export interface KeyOptions {
  /** The bytes that one tag covers: 32,768 unless `sectors` is given. Larger blocks tag faster, and make larger proofs. */
  readonly blockBytes?: number
  /** The same choice, in sectors of 31 bytes. */
  readonly sectors?: number
  /** How many stores get different blocks under the same names, as the columns of an erasure code do. The default is 1. */
  readonly columns?: number
}

interface Shape {
  readonly blockBytes: number
  readonly columns: number
}

function readShape(reader: Reader): Shape {
  const shape = { blockBytes: reader.uint(MAX_BLOCK_BYTES), columns: reader.uint(MAX_COLUMNS) }
  return shape.blockBytes > 0 && shape.columns > 0 ? shape : reader.fail('a size is zero')
}

export function sha256(...parts: readonly Uint8Array[]): Uint8Array {
  return parts.reduce((hash, part) => hash.update(part), createHash('sha256')).digest()
}

/** What auditors and stores know of an owner. Parse it once and keep it: checking its points takes a while. */
export class PublicKey {
  readonly blockBytes: number
  readonly columns: number
  /** @internal */
  readonly signer: Uint8Array
  /** @internal */
  readonly points: KeyPoints
  /** @internal */
  readonly digest: Uint8Array
  readonly #bytes: Uint8Array

  /** @internal */
  constructor(bytes: Uint8Array, shape: Shape, signer: Uint8Array, points: KeyPoints) {
    this.blockBytes = shape.blockBytes
    this.columns = shape.columns
    this.signer = signer
    this.points = points
    this.digest = sha256(bytes)
    this.#bytes = bytes
  }

  static async fromBytes(bytes: Uint8Array): Promise<PublicKey> {
    const copy = new Uint8Array(checkBytes('bytes', bytes))
    const reader = openSigned(new Reader(copy, PUBLIC_KEY).fixed(SIGNER_BYTES), PUBLIC_KEY, copy)
    const signer = reader.fixed(SIGNER_BYTES)
    const shape = readShape(reader)
    const encoded = reader.fixed(shape.columns * G2_BYTES + Math.ceil(shape.blockBytes / SECTOR_BYTES) * TAG_BYTES)
    reader.end()
    const points = await decodePoints(encoded, shape.columns)
    if (!points) return reader.fail('a point is the identity, is not canonical, or is outside its subgroup')
    return new PublicKey(copy, shape, signer, points)
  }

  toBytes(): Uint8Array {
    return this.#bytes.slice()
  }
}

/** The owner's key. One serves any number of files. */
export class SecretKey {
  readonly blockBytes: number
  readonly columns: number
  /** @internal */
  readonly signing: SigningKey
  readonly #body: Uint8Array
  readonly #scalarSeed: Uint8Array
  #publicKey: Promise<PublicKey> | undefined

  /** @internal */
  constructor(seed: Uint8Array, { blockBytes, columns }: Shape, signing?: SigningKey) {
    this.blockBytes = blockBytes
    this.columns = columns
    this.#body = new Writer(SECRET_KEY).fixed(seed).uint(blockBytes).uint(columns).finish()
    this.#scalarSeed = deriveKey(this.#body, 'public audit scalars')
    this.signing = signing ?? new SigningKey(deriveKey(this.#body, 'public audit signing'))
  }

  static generate({ blockBytes, sectors, columns = 1 }: KeyOptions = {}): SecretKey {
    if (blockBytes !== undefined && sectors !== undefined) {
      throw new TallystickError('INVALID_ARGUMENT', 'Give blockBytes or sectors, not both.')
    }
    const bytes = sectors === undefined ? blockBytes : checkInteger('sectors', sectors, 1, MAX_SECTORS) * SECTOR_BYTES
    return new SecretKey(randomBytes(KEY_BYTES), {
      blockBytes: checkInteger('blockBytes', bytes ?? DEFAULT_BLOCK_BYTES, 1, MAX_BLOCK_BYTES),
      columns: checkInteger('columns', columns, 1, MAX_COLUMNS),
    })
  }

  static fromBytes(bytes: Uint8Array): SecretKey {
    const reader = new Reader(checkBytes('bytes', bytes), SECRET_KEY)
    const key = new SecretKey(reader.fixed(KEY_BYTES), readShape(reader))
    return equalBytes(key.toBytes(), bytes) ? key : reader.fail('its checksum is wrong')
  }

  toBytes(): Uint8Array {
    return new Writer().fixed(this.#body).fixed(sha256(this.#body).subarray(0, CHECKSUM_BYTES)).finish()
  }

  publicKey(): Promise<PublicKey> {
    this.#publicKey ??= derivePoints(this.#scalarSeed, this.blockBytes, this.columns).then((points) => {
      const { signer } = this.signing
      const record = new Writer(PUBLIC_KEY).fixed(signer).uint(this.blockBytes).uint(this.columns)
      return new PublicKey(this.signing.sign(record.fixed(points.encode())), this, signer, points)
    })
    return this.#publicKey
  }

  /**
   * Each column's tags. A name must never be used for other content in the same column.
   * @internal
   */
  tag(
    names: readonly Uint8Array[],
    columns: readonly { readonly column: number; readonly data: Uint8Array }[],
  ): Promise<Uint8Array[]> {
    return computeTags(this.#scalarSeed, this.blockBytes, names, columns)
  }
}

export function checkSecretKey(key: unknown): SecretKey {
  if (key instanceof SecretKey) return key
  throw invalid('key', 'a SecretKey', key)
}

export function checkPublicKey(key: unknown): PublicKey {
  if (key instanceof PublicKey) return key
  throw invalid('publicKey', 'a PublicKey (await key.publicKey(), or await PublicKey.fromBytes(bytes))', key)
}
