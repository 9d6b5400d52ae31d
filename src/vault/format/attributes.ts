import type { Reader, Writer } from '../../common/codec.js'

/** What is kept of a file or a folder on disk. */
export interface Attributes {
  readonly mode?: number
  readonly modifiedMs?: number
}

export const MAX_MODE = 0o7777
/** As far from 1970 as a `Date` goes. */
export const MAX_TIME_MS = 8.64e15

/** Numbers that may be absent are stored plus one. */
export const present = (value: number | undefined): number => (value === undefined ? 0 : value + 1)
export const absent = (stored: number): number | undefined => (stored === 0 ? undefined : stored - 1)

/** Format 2's encoding, in which a time may be before 1970. */
export function writeAttributes(writer: Writer, { mode, modifiedMs }: Attributes): Writer {
  writer.uint(present(mode)).uint(modifiedMs === undefined ? 0 : modifiedMs >= 0 ? 1 : 2)
  return modifiedMs === undefined ? writer : writer.uint(Math.abs(modifiedMs))
}

export function readAttributes(reader: Reader): Attributes {
  const mode = absent(reader.uint(MAX_MODE + 1))
  const sign = reader.uint(2)
  if (sign === 0) return { mode, modifiedMs: undefined }
  return { mode, modifiedMs: sign === 1 ? reader.uint() : -reader.uint() || reader.fail('a time is minus zero') }
}
