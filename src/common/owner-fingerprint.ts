import { invalid } from './check.js'

/** Reads a pasted fingerprint, in either case, and with any spaces, invisible marks, colons or dashes. */
export function checkOwner(name: string, value: unknown): string {
  const digits = typeof value === 'string' ? value.replace(/[\s\p{Cf}\p{Pd}:]/gu, '').toLowerCase() : ''
  if (/^[0-9a-f]{64}$/.test(digits)) return digits
  throw invalid(name, 'all 64 hexadecimal digits of the fingerprint that "tallystick ticket" prints', value)
}
