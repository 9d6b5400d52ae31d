// Live tokens: the private authenticator of Shacham and Waters, "Compact Proofs of Retrievability".
//
// A store holds each block's fingerprint under a one-time pad: σ_i = fingerprint(unblinded block i) + pad_i. It answers
// a challenge with μ = Σ α^q · block_q and σ = Σ α^q · σ_q. Taking the pads away from σ leaves the fingerprint that μ
// must have, which is what a precomputed token is. A store that changes μ cannot make σ fit, since it does not know the
// fingerprint key.
//
// The exception is a block's first element, whose weight in a fingerprint is K^0 = 1: a store can add the same value to
// it and to σ. The code guards that element instead. Up to k such answers cannot form a codeword with the others, and
// more can only by a guess at the secret points, or if all n stores add the same value. The caller settles a dispute
// with fingerprints that it has authenticated.
import { at } from '../common/check.js'
import { gfMulAdd } from '../kernels/index.js'
import { BLOCK_BYTES, ELEMENT_BYTES, sumPadsAsync } from '../kernels/tokens.js'
import { aggregateMasksAsync, type Mask, packSum } from './blinding.js'
import { split } from './bytes.js'
import type { Scheme } from './scheme.js'
import { type Judgement, judgeBy } from './verify.js'

/** A sampled row. Its pads are named by its write's key, its segment, and its place in that. */
export interface LiveSample extends Mask {
  readonly segment: number
  readonly block: number
}

export interface LiveJudgement extends Judgement {
  /** Whether the answers that match their tokens fit no one codeword, so that some of them are wrong all the same. */
  readonly disputed: boolean
}

const NO_TOKEN = new Uint8Array()
const NO_MASK = new Uint8Array(BLOCK_BYTES)

/** For each column, Σ α^position · pad. */
async function aggregatePads(
  alpha: Uint8Array,
  columns: readonly number[],
  samples: readonly LiveSample[],
): Promise<Uint8Array[]> {
  const sum = packSum(alpha, columns, samples, ({ segment, block }) => [segment, block], ELEMENT_BYTES)
  if (samples.length > 0 && columns.length > 0) await sumPadsAsync(sum)
  return split(sum.output, ELEMENT_BYTES)
}

/** Whether the responses of the columns that are not faulty belong to one codeword. Any m responses do. */
function agree(
  scheme: Scheme,
  responses: readonly (Uint8Array | undefined)[],
  masks: readonly Uint8Array[],
  faulty: readonly number[],
): boolean {
  if (faulty.length >= scheme.parityShards) return true
  const blocks = responses.map((response, column) => {
    const block = Uint8Array.from(response ?? NO_MASK)
    gfMulAdd(1, masks[column - scheme.dataShards] ?? NO_MASK, block)
    return block
  })
  scheme.code.reconstruct(blocks, faulty)
  return scheme.code.verify(blocks)
}

/** Judges each column's answer, μ and then σ. A column without an answer is among the faulty. */
export async function judgeLive(
  scheme: Scheme,
  alpha: Uint8Array,
  samples: readonly LiveSample[],
  answers: readonly (Uint8Array | undefined)[],
): Promise<LiveJudgement> {
  const answered = [...answers.keys()].filter((column) => answers[column])
  const blinded = answered.filter((column) => column >= scheme.dataShards)
  const [pads, masks] = await Promise.all([
    aggregatePads(alpha, answered, samples),
    aggregateMasksAsync(alpha, blinded, samples),
  ])
  const tokens = answers.map((answer, column) => {
    if (!answer) return NO_TOKEN
    const token = at(pads, answered.indexOf(column))
    gfMulAdd(1, answer.subarray(BLOCK_BYTES), token)
    return token
  })
  const responses = answers.map((answer) => answer?.subarray(0, BLOCK_BYTES))
  const parityMasks = answers.map((_, column) => masks[blinded.indexOf(column)] ?? NO_MASK).slice(scheme.dataShards)
  const judgement = judgeBy(scheme, tokens, responses, parityMasks)
  return { ...judgement, disputed: !judgement.consistent && !agree(scheme, responses, parityMasks, judgement.faulty) }
}
