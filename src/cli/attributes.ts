// Modes and times, on their way between a disk and a vault.
import { chmodSync, fchmodSync, futimesSync, type Stats, utimesSync } from 'node:fs'
import { quietly } from '../common/files.js'
import type { FileInfo } from '../index.js'

export type Attributes = Pick<FileInfo, 'mode' | 'modifiedMs'>

/** A file never keeps setuid or setgid, since its owner is not kept. A folder keeps setgid and the sticky bit. */
const FILE_BITS = 0o777
const FOLDER_BITS = 0o3777

export function attributesOf(info: Stats): Attributes {
  const mode = info.mode & (info.isDirectory() ? FOLDER_BITS : FILE_BITS)
  // A disk can hold times that are beyond any `Date`.
  return { mode, modifiedMs: Number.isNaN(info.mtime.getTime()) ? undefined : Math.floor(info.mtimeMs) }
}

/**
 * A time for `utimes`. It is text, since Node takes a negative number to mean now. A fraction is raised a little, since
 * it is cut to microseconds, and the nearest double may lie just short of its millisecond.
 */
function secondsOf(ms: number): string {
  const seconds = ms / 1000
  return String(ms % 1000 === 0 ? seconds : seconds + Math.max(5e-7, Math.abs(seconds) * Number.EPSILON))
}

// Some disks have no modes or refuse times, and the bytes are still wanted there.

export function restoreFile(fd: number, { mode, modifiedMs }: Attributes): void {
  if (mode !== undefined) quietly(() => fchmodSync(fd, mode & FILE_BITS))
  if (modifiedMs !== undefined) quietly(() => futimesSync(fd, Date.now() / 1000, secondsOf(modifiedMs)))
}

export function restoreFolder(path: string, { mode, modifiedMs }: Attributes): void {
  if (modifiedMs !== undefined) quietly(() => utimesSync(path, Date.now() / 1000, secondsOf(modifiedMs)))
  if (mode !== undefined) quietly(() => chmodSync(path, mode & FOLDER_BITS))
}
