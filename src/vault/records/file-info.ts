import type { PackEntry } from '../../catalog/entries.js'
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
  /** Set in a snapshot for a symbolic link, and for a pipe, a socket or a device. */
  readonly type?: 'link' | 'special'
  /** Where a link leads. */
  readonly target?: string
}

export function fileInfo(name: string, size: number, { version, stamp }: { version: number; stamp: number }): FileInfo {
  return { name, size, version, storedAt: new Date(stamp).toISOString() }
}

/** A version as its manifest or its entry describes it, with the mode and time if it has them. */
export function versionInfo(name: string, version: Revision | PackEntry): FileInfo {
  const info: { -readonly [Key in keyof FileInfo]: FileInfo[Key] } = fileInfo(
    name,
    'layout' in version ? sizeOf(version) : version.size,
    version,
  )
  if (version.mode !== undefined) info.mode = version.mode
  if (version.modifiedMs !== undefined) info.modifiedMs = version.modifiedMs
  return info
}
