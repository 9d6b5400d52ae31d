import { InvalidArgumentError } from 'commander'
import { timeIn } from '../common/time.js'
import { SIZE_PREFIXES } from './sizes.js'

const DURATION_UNITS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }

/** Commander shows this after the name of the argument, and the command exits as wrongly used. */
function refuse(message: string): never {
  throw new InvalidArgumentError(message)
}

export function parseCount(text: string): number {
  return /^\d{1,15}$/.test(text.trim()) ? Number(text) : refuse('It must be a whole number.')
}

/** Bytes. KiB and a bare K count in 1,024s, and kB in 1,000s. */
export function parseSize(text: string): number {
  const [, whole, fraction = '', prefix, suffix] =
    /^(\d+)(?:\.(\d+))? ?(?:([kmgtp])(ib?|b)?|b)?$/.exec(text.trim().toLowerCase()) ?? []
  if (whole === undefined) refuse('It must be a size, such as 4096, 64KiB or 1.5GB.')
  const unit = BigInt(suffix === 'b' ? 1000 : 1024) ** BigInt(prefix ? SIZE_PREFIXES.indexOf(prefix) + 1 : 0)
  const scaled = BigInt(whole + fraction) * unit
  const divisor = 10n ** BigInt(fraction.length)
  if (scaled % divisor !== 0n || (fraction !== '' && !prefix)) refuse('It must be a whole number of bytes.')
  return scaled / divisor <= Number.MAX_SAFE_INTEGER ? Number(scaled / divisor) : refuse('It is too large.')
}

/** Milliseconds. A bare number is seconds. */
export function parseDuration(text: string): number {
  const [, amount, unit = 's'] = /^(\d+(?:\.\d+)?) ?(ms|s|m|h|d)?$/.exec(text.trim()) ?? []
  const ms = Math.round(Number(amount) * (DURATION_UNITS[unit] ?? 1))
  return Number.isSafeInteger(ms) ? ms : refuse('It must be a time, such as 30s, 15m, 12h or 1d.')
}

/** For a time that would do harm if "30" were taken as seconds. */
export function parseDurationWithUnit(text: string): number {
  return /\d\s*$/.test(text) ? refuse('It needs a unit, as in 30d.') : parseDuration(text)
}

/** A date and time in ISO 8601, which is local unless it has a zone, or a time ago such as "2d". */
export function parseMoment(text: string): Date {
  const ago = /^(\d+(?:\.\d+)? ?(?:ms|s|m|h|d))(?: ago)?$/.exec(text.trim())?.[1]
  const moment = ago === undefined ? timeIn(text) : Date.now() - parseDuration(ago)
  return moment === undefined
    ? refuse('It must be like 2026-12-20T03:00 or 2026-12-20T02:00:00Z, or a time ago such as 2d.')
    : new Date(moment)
}

export function formatDuration(ms: number): string {
  const [unit, size] = Object.entries(DURATION_UNITS).findLast(([, each]) => ms % each === 0) ?? ['ms', 1]
  return `${ms / size}${unit}`
}
