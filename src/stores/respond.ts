import { availableParallelism } from 'node:os'
import { isUint8Array } from 'node:util/types'
import { Limiter } from '../common/async.js'
import { at } from '../common/check.js'
import { TallystickError, throwIfAborted } from '../common/errors.js'
import { aggregateAt } from '../kernels/extension.js'
import { answerInBatches, type BatchLimits } from './batches.js'
import { gatherPieces, type Wanted } from './gather.js'
import {
  BLOCK_BYTES,
  type Gathered,
  type Store,
  type StoreAnswer,
  type StoreChallenge,
  type StoreOptions,
} from './store.js'
import { FINGERPRINT_BYTES, fingerprintOffset } from './vault-objects.js'
import { answerBytes, CHALLENGE_LIMITS } from './wire.js'

const GATHER_LIMITS: BatchLimits = { challenges: 256, samples: 1024 }

/** Leaves a core to the event loop. */
const aggregating = new Limiter(Math.max(1, availableParallelism() - 1))

export interface AnswerOptions extends StoreOptions {
  /** Sums the sampled blocks' sealed fingerprints too. The sampled objects must be segments. */
  readonly live?: boolean
}

export interface Answered {
  readonly answers: StoreAnswer[]
  /** What went to the store and came back, without HTTP headers. */
  readonly bytesMoved: number
  /** Whether the store made the sums, so that no block had to be read from it. */
  readonly remotely: boolean
}

/** The sampled blocks and, for live challenges, their sealed fingerprints. */
function piecesFor(batch: readonly StoreChallenge[], live: boolean): Wanted[] {
  const objects = batch.flatMap((challenge) => challenge.objects)
  const wanted = (blockBytes: number, offsetOf: (bytes: number, block: number) => number): Wanted => ({
    blockBytes,
    reads: objects.map(({ name, bytes, samples }) => ({
      name,
      offsets: samples.map(({ block }) => offsetOf(bytes, block)),
    })),
  })
  const blocks = wanted(BLOCK_BYTES, (_, block) => block * BLOCK_BYTES)
  return live ? [blocks, wanted(FINGERPRINT_BYTES, fingerprintOffset)] : [blocks]
}

function aggregateGathered(
  batch: readonly StoreChallenge[],
  kinds: readonly Wanted[],
  gathered: readonly Gathered[],
): Promise<StoreAnswer[]> {
  let nextObject = 0
  let nextSample = 0
  const answer = async ({ alpha, objects }: StoreChallenge): Promise<StoreAnswer> => {
    const positions = objects.flatMap(({ samples }) => samples.map(({ position }) => position))
    const found = gathered.map(({ sizes }) => sizes.slice(nextObject, nextObject + objects.length))
    const first = nextSample
    nextObject += objects.length
    nextSample += positions.length
    if (found.some((sizes) => sizes.includes('missing'))) return 'missing'
    if (found.some((sizes) => objects.some(({ bytes }, i) => sizes[i] !== bytes))) return 'corrupt'
    const sums = kinds.map(({ blockBytes }, kind) => {
      const pieces = at(gathered, kind).blocks.subarray(first * blockBytes, (first + positions.length) * blockBytes)
      return positions.length === 0 ? new Uint8Array(blockBytes) : aggregateAt(alpha, pieces, blockBytes, positions)
    })
    return new Uint8Array(Buffer.concat(await Promise.all(sums)))
  }
  return Promise.all(batch.map(answer))
}

async function readAndSum(
  store: Store,
  challenges: readonly StoreChallenge[],
  options: AnswerOptions,
): Promise<Answered> {
  let bytesMoved = 0
  const answers = await answerInBatches(challenges, GATHER_LIMITS, store.gather ? 2 : 1, async (batch) => {
    const kinds = piecesFor(batch, options.live === true)
    const gathered = await gatherPieces(store, kinds, { signal: options.signal })
    for (const [kind, { reads, blockBytes }] of kinds.entries()) {
      for (const [i, { offsets }] of reads.entries()) {
        if (typeof at(gathered, kind).sizes[i] === 'number') bytesMoved += offsets.length * blockBytes
      }
    }
    const sums = await aggregating.run(() => aggregateGathered(batch, kinds, gathered))
    for (const { release } of gathered) release?.()
    return sums
  })
  return { answers, bytesMoved, remotely: false }
}

/** `undefined` if the store cannot make the sums. */
async function askForSums(
  store: Store,
  challenges: readonly StoreChallenge[],
  { live = false, signal }: AnswerOptions,
): Promise<Answered | undefined> {
  const respond = (live ? store.respondLive : store.respond)?.bind(store)
  if (!respond) return undefined
  let bytesMoved = 0
  let able = true
  const onSent = (bytes: number): void => {
    bytesMoved += bytes
  }
  const isAnswer = (answer: unknown): answer is StoreAnswer =>
    answer === 'missing' || answer === 'corrupt' || (isUint8Array(answer) && answer.length === answerBytes(live))
  const answers = await answerInBatches(challenges, CHALLENGE_LIMITS, 2, async (batch) => {
    throwIfAborted(signal)
    const reply: unknown = able ? await respond(batch, { signal, onSent }) : undefined
    if (live && reply === undefined) {
      able = false
      return batch.map(() => 'missing')
    }
    if (!Array.isArray(reply) || reply.length !== batch.length) {
      throw new TallystickError('STORE_FAULT', 'The store did not give one answer for each challenge.')
    }
    const checked = Array.from(reply, (answer: unknown) => (isAnswer(answer) ? answer : 'corrupt'))
    for (const answer of checked) bytesMoved += typeof answer === 'string' ? 1 : 1 + answer.length
    return checked
  })
  return able ? { answers, bytesMoved, remotely: true } : undefined
}

/**
 * One answer for each challenge, in order: from the store if it can aggregate, and otherwise from the sampled blocks.
 * Throws `STORE_FAULT` if a reply cannot be matched to its challenges, and whatever the store throws if it cannot be
 * reached.
 */
export async function answerChallenges(
  store: Store,
  challenges: readonly StoreChallenge[],
  options: AnswerOptions = {},
): Promise<Answered> {
  return (await askForSums(store, challenges, options)) ?? readAndSum(store, challenges, options)
}
