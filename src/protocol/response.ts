import { isUint8Array } from 'node:util/types'
import { invalid } from '../common/check.js'
import { equalBytes, type Format, Reader, Writer } from '../common/codec.js'
import { TallystickError } from '../common/errors.js'
import { BLOCK_BYTES, sumBlocks } from '../kernels/tokens.js'
import { type Challenge, checkChallenge, liveSample, STAMP_BYTES } from './challenge.js'
import { Vector } from './vector.js'
import { changeOf } from './version.js'

const FORMAT: Format = { magic: 'TSPR', version: 1, label: 'response' }

/** @internal */
export interface Answer {
  /** The sum of the change numbers of the sampled rows, as the server claims to hold them. */
  readonly revision: number
  readonly block: Uint8Array
}

/** A server's answer, as bytes to send back: Σ α^q · (its block at φ(q)). */
export function respond(vector: Vector, challenge: Challenge): Uint8Array {
  if (!(vector instanceof Vector)) throw invalid('vector', 'a Vector (see Vector.fromBytes)', vector)
  checkChallenge(challenge)
  if (!equalBytes(vector.fileId, challenge.question.fileId)) {
    throw new TallystickError('INVALID_ARGUMENT', 'The challenge is for another file.')
  }
  const positions: number[] = []
  const blocks: Uint8Array[] = []
  let revision = 0
  for (const { row, position } of liveSample(challenge.question)) {
    const held = vector.held.get(row)
    if (!held) continue
    positions.push(position)
    blocks.push(held.block)
    revision += changeOf(held.version)
  }
  const block = sumBlocks(challenge.alpha, positions, blocks)
  return new Writer(FORMAT).fixed(challenge.stamp).uint(revision).fixed(block).finish()
}

/**
 * @internal Undefined for anything but a well-formed response to this challenge, an unknown format version included:
 * if it threw, one server could stop the audit of all.
 */
export function parseResponse(bytes: unknown, challenge: Challenge): Answer | undefined {
  if (!isUint8Array(bytes)) return undefined
  try {
    const reader = new Reader(bytes, FORMAT)
    const [stamp, revision, block] = [reader.fixed(STAMP_BYTES), reader.uint(), reader.fixed(BLOCK_BYTES)]
    reader.end()
    return equalBytes(stamp, challenge.stamp) ? { revision, block } : undefined
  } catch (error) {
    if (error instanceof TallystickError) return undefined
    throw error
  }
}
