import { randomBytes } from 'node:crypto'
import { closeSync, fstatSync, fsyncSync, openSync, readSync, renameSync } from 'node:fs'
import { type FileHandle, mkdir, open, rename, rm, stat } from 'node:fs/promises'
import { dirname } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { ignore } from './async.js'
import { codeOf, messageOf, TallystickError } from './errors.js'
import { localTroubleIn } from './local-trouble.js'
import type { Owner } from './ownership.js'
import { giveTo, isRoot, otherOwner, ownershipAdvice } from './ownership.js'
import { decodeText, quote } from './text.js'

/** How network and FUSE mounts say that they cannot sync a folder. Their entries are then as durable as they can be. */
const NO_FOLDER_SYNC = new Set(['EINVAL', 'ENOTSUP', 'EOPNOTSUPP', 'ENOTTY', 'ENOSYS'])
/** On Windows, a virus scanner or an indexer holds a new file for a moment. The waits double, to 2.5 s in all. */
const RENAME_ATTEMPTS = 9

/** Makes a call whose failure changes nothing that matters. */
export function quietly(call: () => unknown): void {
  try {
    call()
  } catch {
    // The caller has said why.
  }
}

export function unlessNoFolderSync(error: unknown): void {
  if (!NO_FOLDER_SYNC.has(codeOf(error) ?? '')) throw error
}

/** Makes a folder's entries durable. Windows cannot open a folder, and journals them itself. */
export async function syncFolder(path: string): Promise<void> {
  if (process.platform === 'win32') return
  const folder = await open(path, 'r')
  try {
    await folder.sync()
  } catch (error) {
    unlessNoFolderSync(error)
  } finally {
    await folder.close()
  }
}

/** Windows refuses to make the root of a drive, with EPERM, although it is there. */
export function isTopFolder(path: string): boolean {
  return path === dirname(path)
}

/** Creates a folder and its parents, durably. */
export async function makeFolder(path: string, mode?: number): Promise<void> {
  if (isTopFolder(path)) return
  const first = await mkdir(path, { recursive: true, mode })
  if (first === undefined) return
  for (let made = path; made.length >= first.length && made !== dirname(made); made = dirname(made)) {
    await syncFolder(dirname(made))
  }
}

export function cannotMakeFolder(path: string, cause: unknown): TallystickError {
  const reason = codeOf(cause) === 'EEXIST' ? 'a file has that name' : messageOf(cause)
  return new TallystickError('IO', `The folder ${quote(path)} cannot be made: ${reason}.`, { cause })
}

/** Linux caches a larger write in huge pages, which can cost three times as much to get, most of all in a VM. */
export const WRITE_BYTES: number = 512 << 10

/** Writes all of `data` at the file's position. */
export async function writeAll(file: FileHandle, data: Uint8Array): Promise<void> {
  for (let done = 0; done < data.length; ) {
    done += (await file.write(data, done, Math.min(WRITE_BYTES, data.length - done))).bytesWritten
  }
}

/** How long to wait before a rename on Windows is tried again. Throws the error if it is not worth that. */
function renameWaitMs(error: unknown, earlierFailures: number): number {
  const isHeld = ['EPERM', 'EACCES', 'EBUSY'].includes(codeOf(error) ?? '')
  if (!isHeld || earlierFailures + 1 === RENAME_ATTEMPTS) throw error
  return 10 * 2 ** earlierFailures
}

async function renameOnWindows(from: string, to: string): Promise<void> {
  for (let failures = 0; ; failures++) {
    try {
      await rename(from, to)
      break
    } catch (error) {
      await sleep(renameWaitMs(error, failures))
    }
  }
  // The rename is not written through, and a folder cannot be synced. Syncing the file flushes the log that holds both.
  const file = await open(to, 'r+').catch(ignore)
  await file?.sync().finally(() => file.close())
}

/** Puts a finished file in its place. On other systems than Windows, the caller syncs the folder. */
export function moveIntoPlace(temporary: string, path: string): Promise<void> {
  return process.platform === 'win32' ? renameOnWindows(temporary, path) : rename(temporary, path)
}

/** `moveIntoPlace` from this thread. Without `flush`, a power cut may undo the move on Windows too. */
export function moveIntoPlaceSync(temporary: string, path: string, flush: boolean): void {
  const onWindows = process.platform === 'win32'
  for (let failures = 0; ; failures++) {
    try {
      renameSync(temporary, path)
      break
    } catch (error) {
      if (!onWindows) throw error
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, renameWaitMs(error, failures))
    }
  }
  if (!onWindows || !flush) return
  let fd: number
  try {
    fd = openSync(path, 'r+')
  } catch {
    // A file that is read-only or held cannot be synced, but it is in its place.
    return
  }
  try {
    fsyncSync(fd)
  } finally {
    closeSync(fd)
  }
}

/** Writes and syncs `temporary`, then renames it to `path`. The caller syncs the folder. */
export async function writeThenRename(
  temporary: string,
  path: string,
  data: Uint8Array,
  { mode, owner }: { readonly mode?: number; readonly owner?: Owner } = {},
): Promise<void> {
  const file = await open(temporary, 'wx', mode)
  try {
    try {
      if (owner) await giveTo(owner, file)
      await writeAll(file, data)
      await file.datasync()
    } finally {
      await file.close()
    }
    await moveIntoPlace(temporary, path)
  } catch (error) {
    await rm(temporary, { force: true }).catch(ignore)
    throw error
  }
}

/** Creates or replaces a file that only its owner may read, whole or not at all. Root keeps it its owner's. */
export async function writePrivateFile(path: string, data: Uint8Array | string): Promise<void> {
  const owner = isRoot() ? otherOwner((await stat(path).catch(ignore)) ?? undefined) : undefined
  await writeThenRename(`${path}.${randomBytes(6).toString('hex')}.tmp`, path, Buffer.from(data), {
    mode: 0o600,
    owner,
  })
  await syncFolder(dirname(path))
}

/** Reads a small file, or a pipe. `what` opens the message if it is too large: 'The key file "x"'. */
export function readSmallFile(path: string, what: string, maxBytes: number): Buffer {
  const fd = openSync(path, 'r')
  try {
    const stat = fstatSync(fd)
    const bytes = Buffer.alloc((stat.isFile() ? Math.min(stat.size, maxBytes) : maxBytes) + 1)
    let length = 0
    for (let got = -1; got !== 0 && length < bytes.length; length += got) {
      got = readSync(fd, bytes, length, bytes.length - length, null)
    }
    if (length > maxBytes) throw new TallystickError('MALFORMED', `${what} is larger than ${maxBytes} bytes.`)
    return bytes.subarray(0, length)
  } finally {
    closeSync(fd)
  }
}

/**
 * Reads a small text file, however an editor saved it. Unless `fatal`, bytes of a legacy code page become U+FFFD, which
 * suits a file in which only comments may hold them.
 */
export function readTextFile(path: string, what: string, maxBytes: number, fatal = true): string {
  return decodeText(readSmallFile(path, what, maxBytes), what, fatal)
}

/** The error for a file of a vault that is there, and that this user or this machine cannot open for now. */
export function cannotOpen(what: string, path: string, cause: unknown): TallystickError | undefined {
  if (codeOf(cause) !== 'EACCES' && codeOf(cause) !== 'EPERM') return localTroubleIn(cause)
  return new TallystickError('IO', `${what} may not be read by this user.${ownershipAdvice(path, dirname(path))}`, {
    cause,
  })
}
