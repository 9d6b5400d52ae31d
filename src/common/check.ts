import { isUint8Array } from 'node:util/types'
import { TallystickError } from './errors.js'
import { quote } from './text.js'

function describe(value: unknown): string {
  if (typeof value === 'string') return quote(value.slice(0, 60))
  if (typeof value === 'function') return 'a function'
  if (typeof value === 'object' && value !== null) return Array.isArray(value) ? 'an array' : 'an object'
  return typeof value === 'bigint' ? `${value}n` : String(value)
}

/** The error for an argument that is not what it should be. */
export function invalid(name: string, expected: string, value: unknown): TallystickError {
  return new TallystickError('INVALID_ARGUMENT', `${name} must be ${expected}, not ${describe(value)}.`)
}

export function checkInteger(name: string, value: unknown, min = 0, max: number = Number.MAX_SAFE_INTEGER): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`
  throw invalid(name, `a whole number ${range}`, value)
}

export function checkBytes(name: string, value: unknown, length?: number): Uint8Array {
  if (!isUint8Array(value)) throw invalid(name, 'a Uint8Array', value)
  if (length !== undefined && value.length !== length) throw invalid(name, `${length} bytes long`, value.length)
  return value
}

/** `list[index]`, where the caller knows that it exists. */
export function at<T>(list: ArrayLike<T>, index: number): T {
  const item = list[index]
  if (item === undefined) throw new RangeError(`Internal error: no item ${index} among ${list.length}.`)
  return item
}
