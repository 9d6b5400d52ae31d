import { closeSync, constants, fstatSync, openSync, readSync, type Stats } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { ignore } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { quietly } from '../common/files.js'
import { quote } from '../common/text.js'
import { type Attributes, attributesOf } from './attributes.js'
import { type Session, usageError } from './session.js'

const CHUNK_BYTES = 256 << 10
const CHUNKS_IN_A_TURN = 8

/** A file or standard input, open for one pass. */
export interface Input {
  /** Each chunk is valid only until the next is asked for. */
  readonly chunks: AsyncIterable<Uint8Array>
  /** Absent for a pipe. */
  readonly size: number | undefined
  readonly attributes: Attributes
  /** For the JSON, once the chunks have been read: says if they may be a mix of the file's old and new bytes. */
  readonly doubts: () => { changed?: true }
}

export function cannotRead(path: string, cause: unknown): TallystickError {
  if (codeOf(cause) === 'ENOENT')
    return new TallystickError('NOT_FOUND', `There is no file at ${quote(path)}.`, { cause })
  return new TallystickError('IO', `${quote(path)} cannot be read: ${messageOf(cause)}.`, { cause })
}

export function cannotStore(path: string, reason: string): TallystickError {
  return new TallystickError('IO', `${quote(path)} cannot be stored: ${reason}.`)
}

/** Reads a regular file from this thread, into a buffer small enough to stay in cache. A pipe could block it for ever. */
async function* chunksOfFile(file: FileHandle, path: string, size: number | undefined): AsyncGenerator<Uint8Array> {
  const buffer = Buffer.allocUnsafeSlow(Math.min(CHUNK_BYTES, Math.max(4096, size ?? CHUNK_BYTES)))
  const read = async (): Promise<number> =>
    size === undefined ? (await file.read(buffer)).bytesRead : readSync(file.fd, buffer)
  for (let chunks = 1; ; chunks++) {
    const length = await read().catch((error) => Promise.reject(cannotRead(path, error)))
    if (length === 0) return
    yield buffer.subarray(0, length)
    if (chunks % CHUNKS_IN_A_TURN === 0) await new Promise(setImmediate)
  }
}

type Work<T> = (input: Input) => Promise<T>

/** A descriptor that is being read, and how it was at the start. */
interface Opened {
  readonly label: string
  readonly fd: number
  readonly before: Stats
}

function hasChanged({ fd, before }: Pick<Opened, 'fd' | 'before'>): boolean {
  if (!before.isFile()) return false
  try {
    // A writer can set the modification time back, but not the time of the last change.
    const { size, mtimeMs, ctimeMs } = fstatSync(fd)
    return size !== before.size || mtimeMs !== before.mtimeMs || ctimeMs !== before.ctimeMs
  } catch {
    // A network mount answers so when the file has been replaced.
    return true
  }
}

/** Runs `work`, and warns if the file changed before its last byte was read. */
async function watching<T>(session: Session, opened: Opened, input: Omit<Input, 'doubts'>, work: Work<T>): Promise<T> {
  let changed: boolean | undefined
  const settle = (): boolean => {
    changed ??= hasChanged(opened)
    return changed
  }
  async function* chunks(): AsyncGenerator<Uint8Array> {
    yield* input.chunks
    settle()
  }
  const result = await work({ ...input, chunks: chunks(), doubts: () => (settle() ? { changed: true } : {}) })
  if (settle()) session.warn(`${opened.label} changed while it was read.`)
  return result
}

async function withFile<T>(session: Session, path: string, walked: boolean, work: Work<T>): Promise<T> {
  const fail = (error: unknown): Promise<never> => Promise.reject(cannotRead(path, error))
  const file = await (walked ? openWalked(path) : open(path)).catch(fail)
  try {
    const before = await file.stat().catch(fail)
    if (walked && !before.isFile()) throw cannotStore(path, 'it is no longer a regular file')
    if (before.isDirectory()) throw usageError(`${quote(path)} is a folder, and this takes a file.`)
    const size = before.isFile() ? before.size : undefined
    const attributes = before.isFile() ? attributesOf(before) : {}
    const input = { chunks: chunksOfFile(file, path, size), size, attributes }
    return await watching(session, { label: quote(path), fd: file.fd, before }, input, work)
  } finally {
    await file.close().catch(ignore)
  }
}

/** A walked file may since have become a link, which must not be followed, or a pipe, whose opening could wait for ever. */
const NO_LINK = constants.O_RDONLY | constants.O_NOFOLLOW
const NO_WAIT = NO_LINK | constants.O_NONBLOCK

function openWalked(path: string): Promise<FileHandle> {
  return open(path, NO_WAIT).catch((error) =>
    // A file server has a lease on the file, and that wait does end.
    codeOf(error) === 'EAGAIN' ? open(path, NO_LINK) : Promise.reject(error),
  )
}

/** Runs `work` on the file at `path`, or on standard input for "-". Warns if the file changes meanwhile. */
export async function withInput<T>(session: Session, path: string, work: Work<T>): Promise<T> {
  if (path !== '-') return withFile(session, path, false, work)
  const before = fstatSync(0)
  // Node would read a folder as an empty stream.
  if (before.isDirectory()) throw usageError('Standard input is a folder.')
  const input = { chunks: process.stdin, size: undefined, attributes: {} }
  return watching(session, { label: 'Standard input', fd: 0, before }, input, work).finally(() =>
    process.stdin.destroy(),
  )
}

/** `withInput` for what the walk of a folder found to be a regular file. Whatever else is there by now is refused. */
export function withWalkedFile<T>(session: Session, path: string, work: Work<T>): Promise<T> {
  return withFile(session, path, true, work)
}

/** All of a small file. */
export interface WholeFile {
  readonly bytes: Uint8Array
  readonly attributes: Attributes
  /** Whether the bytes may be a mix of the file's old and new ones. */
  readonly changed: boolean
}

/**
 * Reads a walked file from this thread, in a fraction of the time that handing each step to another takes. Gives
 * `undefined` for one that is for `withWalkedFile` after all: it has grown beyond `size`, or opening it would wait.
 */
export function readWalkedFile(session: Session, path: string, size: number): WholeFile | undefined {
  let fd: number | undefined
  try {
    fd = openSync(path, NO_WAIT)
    const before = fstatSync(fd)
    if (!before.isFile()) throw cannotStore(path, 'it is no longer a regular file')
    const buffer = Buffer.allocUnsafe(size + 1)
    let length = 0
    for (let got = -1; got !== 0; length += got) {
      if (length > size) return undefined
      got = readSync(fd, buffer, length, buffer.length - length, null)
    }
    const changed = hasChanged({ fd, before })
    if (changed) session.warn(`${quote(path)} changed while it was read.`)
    return { bytes: buffer.subarray(0, length), attributes: attributesOf(before), changed }
  } catch (error) {
    if (codeOf(error) === 'EAGAIN') return undefined
    throw error instanceof TallystickError ? error : cannotRead(path, error)
  } finally {
    quietly(() => fd !== undefined && closeSync(fd))
  }
}
