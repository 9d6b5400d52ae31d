// Before an object changes, a record is made of how it was: a copy, or an empty object that says it was absent. The
// earliest record after some time therefore shows the object as it was then.
import { createHash, randomBytes } from 'node:crypto'

/** Longer names are kept under their hash, so that a record's own name stays within the limit. */
const MAX_PLAIN_LENGTH = 200
const RECORD = /^([nh])\/(.+)\.(\d{15})-([0-9a-f]{14})\.(was|absent)$/

export interface PastRecord {
  /** The record's own name. */
  readonly key: string
  /** The object's name, unless that is too long. */
  readonly name: string | undefined
  readonly timeMs: number
  /** Sorts as the records were made. */
  readonly order: string
  readonly wasThere: boolean
}

/** Keeps apart two servers on one folder. */
let instance: string | undefined
let count = 0

/** What the names of an object's records begin with. */
export function recordsOf(name: string): string {
  return name.length <= MAX_PLAIN_LENGTH ? `n/${name}.` : `h/${createHash('sha256').update(name).digest('hex')}.`
}

/** What the names of the records begin with, for all objects under a prefix whose names are not too long. */
export function recordsUnder(prefix: string): string {
  return `n/${prefix.slice(0, MAX_PLAIN_LENGTH)}`
}

/** The names for a new record: if the object is there, and if it is not. */
export function newRecord(name: string, timeMs: number): { was: string; absent: string } {
  instance ??= randomBytes(3).toString('hex')
  count = (count + 1) % 2 ** 32
  const order = `${String(timeMs).padStart(15, '0')}-${count.toString(16).padStart(8, '0')}${instance}`
  return { was: `${recordsOf(name)}${order}.was`, absent: `${recordsOf(name)}${order}.absent` }
}

export function parseRecord(key: string): PastRecord | undefined {
  const [, kind, name, time, tie, state] = RECORD.exec(key) ?? []
  if (time === undefined) return undefined
  return {
    key,
    name: kind === 'n' ? name : undefined,
    timeMs: Number(time),
    order: time + tie,
    wasThere: state === 'was',
  }
}

/** The folder of empty objects whose names say from when the records are complete. */
export const SINCE = 'since/'

export function sinceName(timeMs: number): string {
  return SINCE + String(timeMs).padStart(15, '0')
}

export function parseSince(name: string): number | undefined {
  return /^since\/\d{15}$/.test(name) ? Number(name.slice(SINCE.length)) : undefined
}
