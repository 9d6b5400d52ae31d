import { bytesToNumberLE, numberToBytesLE } from '@noble/curves/utils.js'
import { createChallenge, prove, SecretKey, tagFile } from '../../src/public-audit/index.js'
import { decodeProof, encodeProof } from '../../src/public-audit/proof.js'
import { seeded } from '../support/random.js'
import { Fr, parseKey } from './oracle.js'

/** A tagged file, with everything that `prove` needs but a challenge. */
export async function storedFile(bytes, options = { sectors: 3 }, key = SecretKey.generate(options)) {
  const data = typeof bytes === 'number' ? seeded(bytes).bytes(bytes) : bytes
  return { key, publicKey: await key.publicKey(), data, ...(await tagFile(key, data)) }
}

/** What `verify` needs, after the store answered a fresh challenge. */
export async function audited(stored, options = {}) {
  const { publicKey, statement, column } = stored
  const challenge = options.challenge ?? createChallenge(options)
  return { publicKey, statement, column, challenge, proof: await prove({ ...stored, ...options, challenge }) }
}

export const forOracle = (audit) => ({ ...audit, key: parseKey(audit.publicKey.toBytes()) })

export function sectorsOf(block, count) {
  return Array.from({ length: count }, (_, j) => bytesToNumberLE(block.subarray(31 * j, 31 * j + 31)))
}

export function flipped(bytes, index, mask = 1) {
  const copy = new Uint8Array(bytes)
  copy[index < 0 ? copy.length + index : index] ^= mask
  return copy
}

export const [R_AT, SIGMA_AT, MU_AT] = [0, 576, 624]

/** The audit with some bytes of its proof's elements replaced. */
export function withElement(audit, offset, change) {
  const { elements, paths } = decodeProof(new Uint8Array(audit.proof))
  elements.set(typeof change === 'function' ? change(elements.subarray(offset)) : change, offset)
  return { ...audit, proof: encodeProof(elements, paths) }
}

export const plus = (amount) => (bytes) =>
  numberToBytesLE(Fr.create(bytesToNumberLE(bytes.subarray(0, 32)) + amount), 32)
