import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { addon } from './addon.js'

export type SimdLevel = 'scalar' | 'ssse3' | 'avx2' | 'avx2-gfni' | 'avx512' | 'avx512-gfni' | 'neon'

let level: SimdLevel | undefined

/** The instruction set in use: the best that the CPU has, or the one that `TALLYSTICK_SIMD` names. */
export function simdLevel(): SimdLevel {
  try {
    level ??= addon.simdLevel() as SimdLevel
    return level
  } catch (cause) {
    throw new TallystickError('UNSUPPORTED_PLATFORM', `${messageOf(cause)}.`, { cause })
  }
}

/** What to throw for an error from the addon, whose refusals of arguments become `TallystickError`s. */
export function refusal(cause: unknown): unknown {
  if (codeOf(cause) !== 'InvalidArg') return cause
  return new TallystickError('INVALID_ARGUMENT', `Invalid argument: ${messageOf(cause)}.`, { cause })
}

/** Calls into the addon, once it is known that the chosen level can run. */
export function native<T>(call: () => T): T {
  simdLevel()
  try {
    return call()
  } catch (error) {
    throw refusal(error)
  }
}
