import { randomFillSync } from 'node:crypto'
import { checkBytes, checkInteger } from '../common/check.js'
import { KEY_BYTES } from '../common/crypto.js'
import {
  type Amendment,
  amend,
  amendAsync,
  deriveRound,
  drawSample,
  ELEMENT_BYTES,
  MAX_SAMPLES,
} from '../kernels/tokens.js'

/** Precomputed answers to `rounds` challenges. Secret: whoever knows the seed knows every sample. */
export interface TokenSet {
  readonly seed: Uint8Array
  readonly rounds: number
  /** l_max. */
  readonly slots: number
  /** r_max. */
  readonly samples: number
  /** For each round, one element for each data column. */
  readonly values: Uint8Array
}

/** What a challenge reveals. `sample[q - 1]` is the slot at position q. */
export interface Round {
  readonly alpha: Uint8Array
  readonly permutationKey: Uint8Array
  readonly sample: Uint32Array
}

/** r_max: how many slots a sample needs in order to hold `r` live rows on average. */
export function sampleSize(r: number, liveRows: number, slots: number): number {
  return liveRows <= r ? slots : Math.min(slots, Math.ceil((r * slots) / liveRows))
}

/** The tokens of a file whose slots are all empty, under a fresh seed. */
export function emptyTokens(dataShards: number, shape: Pick<TokenSet, 'rounds' | 'slots' | 'samples'>): TokenSet {
  const rounds = checkInteger('rounds', shape.rounds, 0, 2 ** 32 - 1)
  const slots = checkInteger('slots', shape.slots, 0, 2 ** 32 - 1)
  const samples = checkInteger('samples', shape.samples, 0, Math.min(slots, MAX_SAMPLES))
  const values = new Uint8Array(rounds * dataShards * ELEMENT_BYTES)
  return { seed: randomFillSync(new Uint8Array(KEY_BYTES)), rounds, slots, samples, values }
}

function amendment(set: TokenSet, firstRound: number, slots: Uint32Array, fingerprints: Uint8Array): Amendment {
  const roundBytes = set.values.length / set.rounds
  checkBytes('fingerprints', fingerprints, slots.length * roundBytes)
  const tokens = set.values.subarray(checkInteger('firstRound', firstRound) * roundBytes)
  return { seed: set.seed, slotCount: set.slots, samples: set.samples, firstRound, tokens, slots, fingerprints }
}

/**
 * Adds α^q · fingerprint to each round from `firstRound` on whose sample holds the slot at position q. `fingerprints`
 * has m elements for each of `slots`, which may come in any order and may repeat.
 */
export function amendTokens(set: TokenSet, firstRound: number, slots: Uint32Array, fingerprints: Uint8Array): void {
  if (firstRound < set.rounds && slots.length > 0) amend(amendment(set, firstRound, slots, fingerprints))
}

/** `amendTokens` off the event loop. Nothing may touch the set or the arguments until it settles. */
export async function amendTokensAsync(
  set: TokenSet,
  firstRound: number,
  slots: Uint32Array,
  fingerprints: Uint8Array,
): Promise<void> {
  if (firstRound < set.rounds && slots.length > 0) await amendAsync(amendment(set, firstRound, slots, fingerprints))
}

export function roundOf(set: TokenSet, round: number): Round {
  const { alpha, permutationKey } = deriveRound(set.seed, checkInteger('round', round, 0, set.rounds - 1))
  return { alpha, permutationKey, sample: drawSample(permutationKey, set.slots, set.samples) }
}
