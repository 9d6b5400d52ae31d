import { invalid } from '../common/check.js'
import { TallystickError } from '../common/errors.js'

export function checkTexts(name: string, value: unknown, maxCount = 100_000): string[] {
  if (value === undefined) return []
  const isText = (item: unknown): item is string =>
    typeof item === 'string' && item.isWellFormed() && !item.includes('\0')
  if (!Array.isArray(value) || !value.every(isText)) throw invalid(name, 'an array of strings', value)
  if (value.length <= maxCount) return [...value]
  throw new TallystickError('LIMIT_EXCEEDED', `There may be at most ${maxCount} ${name}, not ${value.length}.`)
}

export function checkFlag(name: string, value: unknown): boolean {
  if (value !== undefined && typeof value !== 'boolean') throw invalid(name, 'true or false', value)
  return value === true
}
