import { checkInteger, invalid } from '../common/check.js'

function checkFraction(name: string, value: unknown): number {
  if (typeof value === 'number' && value >= 0 && value <= 1) return value
  throw invalid(name, 'a number from 0 to 1', value)
}

/**
 * The chance that a challenge of `samples` rows meets damage to this fraction of a server's blocks: 1 − (1 − ε)^r. The
 * function of the same name in `tallystick/robust` takes its arguments in the opposite order.
 */
export function detectionProbability(samples: number, damagedFraction: number): number {
  checkInteger('samples', samples)
  checkFraction('damagedFraction', damagedFraction)
  if (samples === 0 || damagedFraction === 0) return 0
  return -Math.expm1(samples * Math.log1p(-damagedFraction))
}

/** The fewest samples for which `detectionProbability` reaches `probability`. */
export function samplesFor(probability: number, damagedFraction: number): number {
  checkFraction('probability', probability)
  checkFraction('damagedFraction', damagedFraction)
  if (probability === 0) return 0
  if (damagedFraction === 1) return 1
  if (probability === 1) throw invalid('probability', 'below 1, since only a sample of every row is certain', 1)
  const estimate = Math.ceil(Math.log1p(-probability) / Math.log1p(-damagedFraction))
  if (!(estimate >= 0 && estimate < 2 ** 52))
    throw invalid('damagedFraction', 'large enough to detect', damagedFraction)
  // Rounding can leave the quotient on the wrong side of a whole number.
  const nearby = [Math.max(0, estimate - 1), estimate]
  return nearby.find((samples) => detectionProbability(samples, damagedFraction) >= probability) ?? estimate + 1
}

/** The exact chance that `samples` different rows, drawn from `rows`, include one of `damaged` rows. */
export function chanceToMeet(samples: number, damaged: number, rows: number): number {
  let missed = 1
  for (let drawn = 0; drawn < samples && missed > 0; drawn++) missed *= (rows - damaged - drawn) / (rows - drawn)
  return 1 - missed
}
