import { checkBytes, invalid } from '../common/check.js'
import { type Format, Reader, Writer } from '../common/codec.js'
import { KEY_BYTES } from '../common/crypto.js'
import { drawSample, ELEMENT_BYTES } from '../kernels/tokens.js'
import { MAX_ROWS, MAX_TOKENS } from './limits.js'
import { FILE_ID_BYTES } from './patch.js'

const FORMAT: Format = { magic: 'TSPC', version: 1, label: 'challenge' }

/** @internal */
export const STAMP_BYTES = 16

/** @internal All of a challenge but its stamp. */
export interface Question {
  readonly fileId: Uint8Array
  readonly round: number | undefined
  readonly alpha: Uint8Array
  readonly permutationKey: Uint8Array
  /** l_max. */
  readonly slots: number
  /** r_max. */
  readonly samples: number
  /** l when the challenge was issued. Later slots count as empty, whatever has been appended since. */
  readonly rows: number
}

/** @internal The sampled slots that hold rows, with their positions q. */
export function liveSample({ permutationKey, slots, samples, rows }: Question): { row: number; position: number }[] {
  const live: { row: number; position: number }[] = []
  drawSample(permutationKey, slots, samples).forEach((row, index) => {
    if (row < rows) live.push({ row, position: index + 1 })
  })
  return live
}

/** @internal */
export function writeQuestion({ fileId, round, alpha, permutationKey, slots, samples, rows }: Question): Writer {
  const writer = new Writer(FORMAT).fixed(fileId).uint(round === undefined ? 0 : round + 1)
  return writer.fixed(alpha).fixed(permutationKey).uint(slots).uint(samples).uint(rows)
}

/** What the owner sends to every server. */
export class Challenge {
  /** The token that it spent, from 0. Undefined for a codeword challenge. */
  readonly round: number | undefined
  /** α: 16 bytes. */
  readonly alpha: Uint8Array
  /** The key of the permutation φ that picks the sample: 32 bytes. */
  readonly permutationKey: Uint8Array
  /** @internal */
  readonly question: Question
  /** @internal The owner's keyed hash of the question and of the sampled rows' versions. */
  readonly stamp: Uint8Array

  /** @internal */
  constructor(question: Question, stamp: Uint8Array) {
    this.round = question.round
    this.alpha = question.alpha
    this.permutationKey = question.permutationKey
    this.question = question
    this.stamp = stamp
  }

  static fromBytes(bytes: Uint8Array): Challenge {
    const reader = new Reader(checkBytes('The challenge', bytes), FORMAT)
    const copy = (length: number): Uint8Array => new Uint8Array(reader.fixed(length))
    const [fileId, number] = [copy(FILE_ID_BYTES), reader.uint(MAX_TOKENS)]
    const [alpha, permutationKey, slots] = [copy(ELEMENT_BYTES), copy(KEY_BYTES), reader.uint(MAX_ROWS)]
    const [samples, rows, stamp] = [reader.uint(slots), reader.uint(slots), copy(STAMP_BYTES)]
    reader.end()
    const round = number === 0 ? undefined : number - 1
    return new Challenge({ fileId, round, alpha, permutationKey, slots, samples, rows }, stamp)
  }

  /** The rows that a response covers, in the sample's order. */
  sampledRows(): number[] {
    return liveSample(this.question).map(({ row }) => row)
  }

  toBytes(): Uint8Array {
    return writeQuestion(this.question).fixed(this.stamp).finish()
  }
}

/** @internal */
export function checkChallenge(challenge: unknown): void {
  if (!(challenge instanceof Challenge)) throw invalid('challenge', 'a Challenge (see Challenge.fromBytes)', challenge)
}
