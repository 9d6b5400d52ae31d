import { randomInt } from 'node:crypto'
import { DEFAULT_SAMPLES } from '../public-audit/challenge.js'

const DEFAULT_ODDS = 0.99
/** A larger default sample is split among several proofs, so that a slow store still makes each in time. */
const GROUPS_PER_PROOF = 512

export interface TicketSample {
  /** For each proof, ascending positions among the statement's groups. No position occurs twice. */
  readonly proofs: readonly (readonly number[])[]
  /** The chance that they include one of any `spread` groups. It is 1 only if they include every group. */
  readonly odds: number
}

/** Draws distinct numbers below `bound`, by Floyd's method, in ascending order. */
function draw(count: number, bound: number, random: (bound: number) => number): number[] {
  const chosen = new Set<number>()
  for (let top = bound - count; top < bound; top++) {
    const position = random(top + 1)
    chosen.add(chosen.has(position) ? top : position)
  }
  return [...chosen].sort((a, b) => a - b)
}

/**
 * Chooses which of a ticket's `groups` to audit, when damage to 1% of its blocks touches at least `spread` of them.
 * Without `samples`, it takes the usual number, and then as many more as it needs to find that damage 99 times in 100.
 */
export function sampleTicket(
  groups: number,
  spread: number,
  samples: number | undefined,
  random: (bound: number) => number = randomInt,
): TicketSample {
  let [count, miss] = [0, 1]
  const isEnough = (): boolean =>
    samples === undefined ? count >= DEFAULT_SAMPLES && 1 - miss >= DEFAULT_ODDS : count >= samples
  for (; count < groups && !isEnough(); count++) miss *= Math.max(0, 1 - spread / (groups - count))

  const positions = draw(count, groups, random)
  const parts = samples === undefined ? Math.max(1, Math.ceil(count / GROUPS_PER_PROOF)) : 1
  return {
    proofs: Array.from({ length: parts }, (_, part) => positions.filter((_, index) => index % parts === part)),
    odds: count === groups ? 1 : 1 - Math.max(miss, Number.EPSILON),
  }
}
