import { mapAhead } from '../common/async.js'
import { at } from '../common/check.js'
import type { SampledObject, StoreAnswer, StoreChallenge } from './store.js'

/** What one call to a store may hold. An object without samples counts as one sample. */
export interface BatchLimits {
  readonly challenges: number
  readonly samples: number
}

/** All or part of the challenge at `index`. */
interface Piece extends StoreChallenge {
  readonly index: number
  readonly objects: SampledObject[]
}

export function weightOf(object: SampledObject): number {
  return Math.max(1, object.samples.length)
}

/** A challenge is cut only if it would not fit a batch of its own. */
function* piecesOf(challenge: StoreChallenge, index: number, maxSamples: number): Generator<[Piece, number]> {
  let piece: Piece = { index, alpha: challenge.alpha, objects: [] }
  let weight = 0
  for (const object of challenge.objects) {
    for (let first = 0; first < weightOf(object); first += maxSamples) {
      const whole = object.samples.length <= maxSamples
      const part = whole ? object : { ...object, samples: object.samples.slice(first, first + maxSamples) }
      if (weight + weightOf(part) > maxSamples) {
        yield [piece, weight]
        piece = { ...piece, objects: [] }
        weight = 0
      }
      piece.objects.push(part)
      weight += weightOf(part)
    }
  }
  yield [piece, weight]
}

function* batchesOf(challenges: readonly StoreChallenge[], limits: BatchLimits): Generator<Piece[]> {
  let batch: Piece[] = []
  let total = 0
  for (const [index, challenge] of challenges.entries()) {
    for (const [piece, weight] of piecesOf(challenge, index, limits.samples)) {
      if (batch.length === limits.challenges || total + weight > limits.samples) {
        yield batch
        batch = []
        total = 0
      }
      batch.push(piece)
      total += weight
    }
  }
  if (batch.length > 0) yield batch
}

/** Aggregates are linear, so the answer to a challenge is the sum of the answers to its pieces. */
function add(a: StoreAnswer, b: StoreAnswer): StoreAnswer {
  if (a === 'missing' || b === 'missing') return 'missing'
  if (a === 'corrupt' || b === 'corrupt') return 'corrupt'
  return Uint8Array.from(a, (byte, i) => byte ^ at(b, i))
}

/** Answers any number of challenges of any size through calls that keep to `limits`, `width` of them at a time. */
export async function answerInBatches(
  challenges: readonly StoreChallenge[],
  limits: BatchLimits,
  width: number,
  answer: (batch: readonly StoreChallenge[]) => Promise<StoreAnswer[]>,
): Promise<StoreAnswer[]> {
  const answers: StoreAnswer[] = []
  const ask = async (batch: Piece[]): Promise<[Piece[], StoreAnswer[]]> => [
    batch,
    await answer(batch.map(({ alpha, objects }) => ({ alpha, objects }))),
  ]
  for await (const [batch, parts] of mapAhead(batchesOf(challenges, limits), width, ask)) {
    for (const [i, { index }] of batch.entries()) {
      const earlier = answers[index]
      answers[index] = earlier === undefined ? at(parts, i) : add(earlier, at(parts, i))
    }
  }
  return answers
}
