import { checkBytes, checkInteger } from '../common/check.js'
import { deriveKey, KEY_BYTES } from '../common/crypto.js'
import { ReedSolomon } from '../kernels/index.js'
import { drawSample, ELEMENT_BYTES } from '../kernels/tokens.js'
import { split } from './bytes.js'

export const MAX_COLUMNS = 256

/** The owner's secrets that hold for every round: the code, whose points fix P, and the fingerprint key K. */
export interface Scheme {
  readonly dataShards: number
  readonly parityShards: number
  readonly points: Uint8Array
  readonly fingerprintKey: Uint8Array
  readonly code: ReedSolomon
}

/** All 256 bytes in a secret order. A sample of every slot would be in plain order, so the last is found apart. */
function shuffledBytes(key: Uint8Array): Uint8Array {
  const drawn = drawSample(key, MAX_COLUMNS, MAX_COLUMNS - 1)
  // The XOR of all bytes is zero.
  return Uint8Array.of(
    ...drawn,
    drawn.reduce((sum, byte) => sum ^ byte),
  )
}

export function deriveScheme(key: Uint8Array, dataShards: number, parityShards: number): Scheme {
  checkBytes('key', key, KEY_BYTES)
  checkInteger('dataShards', dataShards, 1, MAX_COLUMNS)
  checkInteger('parityShards', parityShards, 0, MAX_COLUMNS - dataShards)
  const points = shuffledBytes(deriveKey(key, 'points')).slice(0, dataShards + parityShards)
  const fingerprintKey = Uint8Array.from(deriveKey(key, 'fingerprint').subarray(0, ELEMENT_BYTES))
  const code = new ReedSolomon(dataShards, parityShards, { points })
  return { dataShards, parityShards, points, fingerprintKey, code }
}

/** Extends the m elements of a row's data columns, tokens or fingerprints, to all n: the rest are those times P. */
export function withParity(scheme: Scheme, elements: Uint8Array): Uint8Array[] {
  const all = new Uint8Array(scheme.points.length * ELEMENT_BYTES)
  all.set(elements)
  const columns = split(all, ELEMENT_BYTES)
  scheme.code.encode(columns)
  return columns
}
