import { randomBytes } from 'node:crypto'
import { closeSync, fstatSync, openSync, readSync } from 'node:fs'
import { type FileHandle, mkdir, open, rename, rm } from 'node:fs/promises'
import { dirname } from 'node:path'
import { ignore } from './async.js'
import { codeOf, messageOf, TallystickError } from './errors.js'
import { decodeText, quote } from './text.js'

/** Makes a call whose failure changes nothing that matters. */
export function quietly(call: () => unknown): void {
  try {
    call()
  } catch {
    // The caller has said why.
  }
}

/** Makes a folder's entries durable. Windows cannot open a folder, and journals them itself. */
export async function syncFolder(path: string): Promise<void> {
  if (process.platform === 'win32') return
  const folder = await open(path, 'r')
  try {
    await folder.sync()
  } finally {
    await folder.close()
  }
}

/** Creates a folder and its parents, durably. */
export async function makeFolder(path: string, mode?: number): Promise<void> {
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

/** Writes and syncs `temporary`, then renames it to `path`. The caller syncs the folder. */
export async function writeThenRename(temporary: string, path: string, data: Uint8Array, mode?: number): Promise<void> {
  const file = await open(temporary, 'wx', mode)
  try {
    try {
      await writeAll(file, data)
      await file.datasync()
    } finally {
      await file.close()
    }
    await rename(temporary, path)
  } catch (error) {
    await rm(temporary, { force: true }).catch(ignore)
    throw error
  }
}

/** Creates or replaces a file that only its owner may read, whole or not at all. */
export async function writePrivateFile(path: string, data: Uint8Array | string): Promise<void> {
  await writeThenRename(`${path}.${randomBytes(6).toString('hex')}.tmp`, path, Buffer.from(data), 0o600)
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
