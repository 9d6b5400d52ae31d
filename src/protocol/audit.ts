import { randomFillSync } from 'node:crypto'
import { invalid } from '../common/check.js'
import { equalBytes } from '../common/codec.js'
import { deriveKey, KEY_BYTES } from '../common/crypto.js'
import { TallystickError } from '../common/errors.js'
import { deriveRound } from '../kernels/tokens.js'
import { aggregateMasks } from './blinding.js'
import { join, range } from './bytes.js'
import { Challenge, checkChallenge, liveSample, type Question, STAMP_BYTES, writeQuestion } from './challenge.js'
import { type Answer, parseResponse } from './response.js'
import { fileIdOf, maskKeys, rowsFor, type State, versionOf } from './state.js'
import { isCodeword, judge } from './verify.js'
import { changeOf } from './version.js'

/** What `respond` returned on each of the n servers, in column order; undefined where no answer came. */
export type Responses = readonly (Uint8Array | undefined)[]

export interface Verdict {
  /** Whether every server passed. */
  readonly ok: boolean
  /** Whether all n responses came and form a codeword. */
  readonly consistent: boolean
  /** The columns whose response is absent, malformed or wrong, in order. */
  readonly faulty: number[]
  /** The faulty columns that, by their own account, lack changes to the sampled rows, as after a rollback. */
  readonly stale: number[]
  /** Whether responses that differ from their tokens still form a codeword, which takes servers acting together. */
  readonly collusion: boolean
}

type Sample = ReturnType<typeof liveSample>

function stampOf(state: State, question: Question, sample: Sample): Uint8Array {
  const versions = join(sample.map(({ row }) => versionOf(state, row)))
  const stamp = deriveKey(state.key, 'challenge', writeQuestion(question).finish(), versions)
  return new Uint8Array(stamp.subarray(0, STAMP_BYTES))
}

function ask(state: State, fields: Omit<Question, 'fileId' | 'rows'>): Challenge {
  const question = { ...fields, fileId: fileIdOf(state), rows: rowsFor(state.scheme, state.size) }
  return new Challenge(question, stampOf(state, question, liveSample(question)))
}

export function challenge(state: State): Challenge {
  const { seed, rounds, slots, samples } = state.tokens
  if (state.spent === rounds) {
    throw new TallystickError('NO_TOKENS', `No token is left of ${rounds}. Make new ones with renewTokens().`)
  }
  const issued = ask(state, { ...deriveRound(seed, state.spent), round: state.spent, slots, samples })
  state.spent++
  return issued
}

export function codewordChallenge(state: State): Challenge {
  const slots = rowsFor(state.scheme, state.size)
  const secrets = deriveRound(randomFillSync(new Uint8Array(KEY_BYTES)), 0)
  return ask(state, { ...secrets, round: undefined, slots, samples: Math.min(state.samples, slots) })
}

function checkIssued(state: State, { round, alpha, fileId, rows }: Question): void {
  if (!equalBytes(fileId, fileIdOf(state))) {
    throw new TallystickError('INVALID_ARGUMENT', 'The challenge is for another file.')
  }
  const known =
    round === undefined || (round < state.spent && equalBytes(alpha, deriveRound(state.tokens.seed, round).alpha))
  if (known && rows <= rowsFor(state.scheme, state.size)) return
  throw new TallystickError(
    'CONFLICT',
    'This owner state did not issue the challenge, or has renewed its tokens since. Issue a new challenge.',
  )
}

/** Parses the responses, and works out what an honest server's blinding and revision are. */
function receive(
  state: State,
  challenge: Challenge,
  responses: Responses,
): { answers: (Answer | undefined)[]; masks: Uint8Array[]; revision: number } {
  const { dataShards, points } = state.scheme
  if (!Array.isArray(responses)) throw invalid('responses', 'an array', responses)
  if (responses.length !== points.length) {
    throw invalid('The length of responses', `${points.length}, one for each server`, responses.length)
  }
  checkIssued(state, challenge.question)
  const sample = liveSample(challenge.question)
  // A server may have answered before or after its patch, so a verdict could accuse an honest one.
  if (!equalBytes(challenge.stamp, stampOf(state, challenge.question, sample))) {
    throw new TallystickError(
      'CONFLICT',
      'A sampled row has changed since the challenge was issued, or the challenge was altered. Issue a new challenge.',
    )
  }
  const answers = Array.from(responses, (response) => parseResponse(response, challenge))
  const keyOf = maskKeys(state.key)
  const blinded = answers.slice(dataShards).some(Boolean) ? sample : []
  const rows = blinded.map(({ row, position }) => ({ key: keyOf(versionOf(state, row)), row, version: 0, position }))
  const masks = aggregateMasks(challenge.alpha, range(dataShards, points.length), rows)
  return { answers, masks, revision: sample.reduce((sum, { row }) => sum + changeOf(versionOf(state, row)), 0) }
}

export function verify(state: State, challenge: Challenge, responses: Responses): Verdict {
  checkChallenge(challenge)
  const { round } = challenge.question
  if (round === undefined) {
    throw new TallystickError('INVALID_ARGUMENT', 'A codeword challenge has no token. Use verifyCodeword().')
  }
  const { answers, masks, revision } = receive(state, challenge, responses)
  const blocks = answers.map((answer) => answer?.block)
  const { consistent, faulty: wrong } = judge(state.scheme, state.tokens, round, blocks, masks)
  const columns = range(0, answers.length)
  const faulty = columns.filter((column) => wrong.includes(column) || answers[column]?.revision !== revision)
  const stale = columns.filter((column) => (answers[column]?.revision ?? revision) < revision)
  return { ok: consistent && faulty.length === 0, consistent, faulty, stale, collusion: consistent && wrong.length > 0 }
}

export function verifyCodeword(state: State, challenge: Challenge, responses: Responses): boolean {
  checkChallenge(challenge)
  const { answers, masks } = receive(state, challenge, responses)
  const blocks = answers.map((answer) => answer?.block)
  return isCodeword(state.scheme, blocks, masks)
}
