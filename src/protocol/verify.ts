import { at, checkInteger } from '../common/check.js'
import { equalBytes } from '../common/codec.js'
import { fingerprint, gfMulAdd } from '../kernels/index.js'
import { BLOCK_BYTES, ELEMENT_BYTES } from '../kernels/tokens.js'
import { part, split } from './bytes.js'
import { type Scheme, withParity } from './scheme.js'
import type { TokenSet } from './tokens.js'

export interface Judgement {
  readonly ok: boolean
  /** Whether all n responses came and form a codeword. */
  readonly consistent: boolean
  /** The columns whose response is absent, malformed or unlike its token, in order. */
  readonly faulty: number[]
}

type Responses = readonly (Uint8Array | undefined)[]

/** Copies the n responses into one buffer, without the parity columns' blinding. */
function unblind(
  scheme: Scheme,
  responses: Responses,
  masks: readonly Uint8Array[],
): { blocks: Uint8Array; present: boolean[] } {
  const blocks = new Uint8Array(scheme.points.length * BLOCK_BYTES)
  const present = split(blocks, BLOCK_BYTES).map((block, column) => {
    const response = responses[column]
    if (response?.length !== BLOCK_BYTES) return false
    block.set(response)
    if (column >= scheme.dataShards) gfMulAdd(1, at(masks, column - scheme.dataShards), block)
    return true
  })
  return { blocks, present }
}

/** The test that needs no token: data · P = parity. `masks` are the k aggregated masks. */
export function isCodeword(scheme: Scheme, responses: Responses, masks: readonly Uint8Array[]): boolean {
  const { blocks, present } = unblind(scheme, responses, masks)
  return present.every(Boolean) && scheme.code.verify(split(blocks, BLOCK_BYTES))
}

/** Algorithm 2, except that the tokens are compared even when the responses form a codeword. There are n tokens. */
export function judgeBy(
  scheme: Scheme,
  tokens: readonly Uint8Array[],
  responses: Responses,
  masks: readonly Uint8Array[],
): Judgement {
  const { blocks, present } = unblind(scheme, responses, masks)
  const found = fingerprint(scheme.fingerprintKey, blocks, BLOCK_BYTES)
  const faulty = tokens.flatMap((token, column) =>
    present[column] && equalBytes(token, part(found, column, ELEMENT_BYTES)) ? [] : [column],
  )
  const consistent = present.every(Boolean) && scheme.code.verify(split(blocks, BLOCK_BYTES))
  return { ok: consistent && faulty.length === 0, consistent, faulty }
}

/** Judges responses by a round of precomputed tokens. */
export function judge(
  scheme: Scheme,
  set: TokenSet,
  round: number,
  responses: Responses,
  masks: readonly Uint8Array[],
): Judgement {
  checkInteger('round', round, 0, set.rounds - 1)
  const tokens = withParity(scheme, part(set.values, round, scheme.dataShards * ELEMENT_BYTES))
  return judgeBy(scheme, tokens, responses, masks)
}
