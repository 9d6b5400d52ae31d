import type { Revision } from '../format/manifest.js'
import { sizeOf } from './revisions.js'

export interface FileInfo {
  readonly name: string
  readonly size: number
  readonly version: number
  /** When this version was stored, in ISO 8601. */
  readonly storedAt: string
  /** The permission bits that `put` was given, if any. */
  readonly mode?: number
  /** The modification time in milliseconds since 1970, if it is known. */
  readonly modifiedMs?: number
}

export function fileInfo(name: string, size: number, { version, stamp }: { version: number; stamp: number }): FileInfo {
  return { name, size, version, storedAt: new Date(stamp).toISOString() }
}

/** A version as its manifest describes it, with the mode and time if it has them. */
export function revisionInfo(name: string, revision: Revision): FileInfo {
  const { mode, modifiedMs } = revision
  return {
    ...fileInfo(name, sizeOf(revision), revision),
    ...(mode !== undefined && { mode }),
    ...(modifiedMs !== undefined && { modifiedMs }),
  }
}
