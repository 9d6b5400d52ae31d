import { at } from '../common/check.js'
import { toHex } from '../common/codec.js'
import { checkClaims } from '../kernels/bls.js'
import { type PublicKey, sha256 } from './keys.js'

/** Proofs in one native call, which holds about twice their size and cannot be interrupted. */
export const MAX_BATCH = 256

/** One verification equation. Its buffers belong to the library. */
export interface Equation {
  readonly publicKey: PublicKey
  readonly column: number
  /** The challenged blocks' names, concatenated. */
  readonly names: Uint8Array
  readonly weights: Uint8Array
  readonly context: Uint8Array
  readonly elements: Uint8Array
}

/** Whether each equation holds. Equal samples are hashed once, and equal keys are summed over once. */
export async function checkEquations(equations: readonly Equation[]): Promise<boolean[]> {
  const keys = new Map(equations.map(({ publicKey }) => [toHex(publicKey.digest), publicKey.points]))
  const sampleIds = equations.map(({ names, weights }) => toHex(sha256(sha256(names), weights)))
  const distinct = [...new Set(sampleIds)]
  const samples = distinct.map((id) => at(equations, sampleIds.indexOf(id)))
  const claims = equations.map(({ publicKey, column, context, elements }, index) => ({
    key: keys.get(toHex(publicKey.digest)) ?? publicKey.points,
    column,
    sample: distinct.indexOf(at(sampleIds, index)),
    context,
    proof: elements,
  }))
  return checkClaims(samples, claims)
}
