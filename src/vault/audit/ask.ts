import { at } from '../../common/check.js'
import { fault, type StoreReport } from '../../stores/faults.js'
import { answerChallenges } from '../../stores/respond.js'
import type { StoreAnswer, StoreChallenge } from '../../stores/store.js'
import type { Column } from '../columns/survey.js'
import type { Inspection } from './inspection.js'

/** What one store made of some challenges. */
export class Reply {
  readonly #column: Column
  readonly #answers: readonly StoreAnswer[] | StoreReport | undefined
  /** Whether the store made the sums itself, so that asking again is cheap. */
  readonly remotely: boolean

  /** In place of answers it may have the reason why there are none. */
  constructor(column: Column, answers: readonly StoreAnswer[] | StoreReport | undefined, remotely = false) {
    this.#column = column
    this.#answers = answers
    this.remotely = remotely
  }

  sum(index: number): Uint8Array | undefined {
    const answer = this.#answers && 'length' in this.#answers ? this.#answers[index] : undefined
    return typeof answer === 'string' ? undefined : answer
  }

  /** What is wrong, given that the answer to a challenge did not pass. */
  fault(index: number): StoreReport | undefined {
    if (!this.#answers || !('length' in this.#answers)) return this.#answers
    const answer = at(this.#answers, index)
    if (answer === 'missing') return fault(this.#column, answer, 'it lacks a sampled segment or its manifest')
    if (answer === 'corrupt') return fault(this.#column, answer, 'an object is unreadable or the wrong size')
    return fault(this.#column, 'corrupt', 'its response does not match the token')
  }
}

export async function ask(
  inspection: Inspection,
  column: Column,
  challenges: readonly StoreChallenge[],
  live: boolean,
): Promise<Reply> {
  if (!inspection.reaches(column)) return new Reply(column, column.fault)
  // One store for each turn of the event loop: every thread that is woken can take this one's core for a while.
  for (let turn = 0; turn < column.column; turn++) await new Promise(setImmediate)
  try {
    const { signal, traffic } = inspection
    const { answers, bytesMoved, remotely } = await answerChallenges(column.store, challenges, { signal, live })
    if (remotely) traffic.bytesMoved += bytesMoved
    return new Reply(column, answers, remotely)
  } catch (error) {
    return new Reply(column, inspection.failed(column, error))
  }
}
