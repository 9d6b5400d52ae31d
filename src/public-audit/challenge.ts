import { createHash, randomBytes } from 'node:crypto'
import { checkBytes, checkInteger } from '../common/check.js'
import { type Format, Reader, Writer } from '../common/codec.js'
import { WEIGHT_BYTES } from '../kernels/bls.js'
import { type PublicKey, sha256 } from './keys.js'

const CHALLENGE: Format = { magic: 'TPCH', version: 1, label: 'public challenge' }
const SEED_BYTES = 32
const DRAW_BYTES = 16

/** Finds damage to 1% of the blocks 99 times in 100. */
export const DEFAULT_SAMPLES = 460
/** A prover holds the sampled blocks in memory. */
export const MAX_SAMPLES = 2048

/** The challenged positions in ascending order, and a 16-byte weight for each. */
export interface Sample {
  readonly indices: readonly number[]
  readonly weights: Uint8Array
}

/** A fresh challenge. It fits any statement, and must not reach a store before its proof is due. */
export function createChallenge({ samples = DEFAULT_SAMPLES }: { readonly samples?: number } = {}): Uint8Array {
  checkInteger('samples', samples, 1, MAX_SAMPLES)
  return new Writer(CHALLENGE).uint(samples).fixed(randomBytes(SEED_BYTES)).finish()
}

export function samplesIn(challenge: Uint8Array): number {
  const reader = new Reader(checkBytes('challenge', challenge), CHALLENGE)
  const samples = reader.uint(MAX_SAMPLES)
  reader.fixed(SEED_BYTES)
  reader.end()
  return samples > 0 ? samples : reader.fail('it samples nothing')
}

/** Draws distinct blocks by Floyd's method, from the SHAKE256 stream of the challenge. */
export function sampleOf(challenge: Uint8Array, blocks: number): Sample {
  const count = Math.min(samplesIn(challenge), blocks)
  const outputLength = count * (WEIGHT_BYTES + DRAW_BYTES)
  const stream = createHash('shake256', { outputLength }).update(challenge).digest()
  const chosen = new Set<number>()
  for (let top = blocks - count, offset = count * WEIGHT_BYTES; top < blocks; top++, offset += DRAW_BYTES) {
    const draw = stream.readBigUInt64LE(offset) | (stream.readBigUInt64LE(offset + 8) << 64n)
    const index = Number(draw % BigInt(top + 1))
    chosen.add(chosen.has(index) ? top : index)
  }
  return { indices: [...chosen].sort((a, b) => a - b), weights: stream.subarray(0, count * WEIGHT_BYTES) }
}

/** What γ binds a proof to. */
export function contextOf(publicKey: PublicKey, statementDigest: Uint8Array, challenge: Uint8Array): Uint8Array {
  return sha256(publicKey.digest, statementDigest, challenge)
}
