import { randomBytes } from 'node:crypto'
import type { BlsClaim, BlsKey, BlsSample, BlsSampled } from '../../index.js'
import { addon } from './addon.js'

// Every call runs off the event loop, on all cores. No user code may reach the buffers while it does.

export const SECTOR_BYTES = 31
export const TAG_BYTES = 48
export const WEIGHT_BYTES = 16
export const G2_BYTES = 96

/** The checked points of a public key: each column's v, and the u_j. */
export type KeyPoints = BlsKey

export function derivePoints(seed: Uint8Array, blockBytes: number, columns: number): Promise<KeyPoints> {
  return addon.blsDeriveKey(seed, blockBytes, columns)
}

/** Gives `undefined` unless every point is canonical, in its subgroup and not the identity. */
export async function decodePoints(bytes: Uint8Array, columns: number): Promise<KeyPoints | undefined> {
  return (await addon.blsDecodeKey(bytes, columns)) ?? undefined
}

/** Each column's tags. Block i of every column has name i, and a column that ends early is continued with zeros. */
export async function computeTags(
  seed: Uint8Array,
  blockBytes: number,
  names: readonly Uint8Array[],
  columns: readonly { readonly column: number; readonly data: Uint8Array }[],
): Promise<Uint8Array[]> {
  const bytes = names.length * TAG_BYTES
  const tags = new Uint8Array(columns.length * bytes)
  const numbers = columns.map(({ column }) => column)
  const data = columns.map(({ data }) => data)
  if (tags.length > 0) await addon.blsTag(seed, blockBytes, Buffer.concat(names), numbers, data, tags)
  return columns.map((_, index) => tags.subarray(index * bytes, (index + 1) * bytes))
}

/** R, σ, the μ_j and perhaps ς, under fresh masks. Gives `undefined` if a tag is not a point. */
export async function computeProof(
  key: KeyPoints,
  column: number,
  sampled: BlsSampled,
  context: Uint8Array,
  zeroKnowledge: boolean,
): Promise<Uint8Array | undefined> {
  return (await addon.blsProve(key, column, sampled, context, zeroKnowledge, randomBytes(32))) ?? undefined
}

/** Whether each claim holds. Claims that share a sample share its hashing. */
export function checkClaims(
  samples: BlsSample[],
  claims: (BlsClaim & { readonly key: KeyPoints })[],
): Promise<boolean[]> {
  const keys = claims.map(({ key }) => key)
  return addon.blsVerify(samples, keys, claims, randomBytes(32))
}
