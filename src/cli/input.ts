import { fstatSync, readSync } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { quote } from '../common/text.js'
import type { Attributes } from '../vault/format/manifest.js'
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
}

export function cannotRead(path: string, cause: unknown): TallystickError {
  if (codeOf(cause) === 'ENOENT')
    return new TallystickError('NOT_FOUND', `There is no file at ${quote(path)}.`, { cause })
  return new TallystickError('IO', `${quote(path)} cannot be read: ${messageOf(cause)}.`, { cause })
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

/** Runs `work` on the file at `path`, or on standard input for "-". Warns if the file changes meanwhile. */
export async function withInput<T>(session: Session, path: string, work: (input: Input) => Promise<T>): Promise<T> {
  if (path === '-') {
    // Node would read a folder as an empty stream.
    if (fstatSync(0).isDirectory()) throw usageError('Standard input is a folder.')
    return work({ chunks: process.stdin, size: undefined, attributes: {} }).finally(() => process.stdin.destroy())
  }
  const file = await open(path).catch((error) => Promise.reject(cannotRead(path, error)))
  try {
    const before = await file.stat()
    if (before.isDirectory()) throw usageError(`${quote(path)} is a folder, and this takes a file.`)
    if (!before.isFile())
      return await work({ chunks: chunksOfFile(file, path, undefined), size: undefined, attributes: {} })
    const attributes = {
      mode: before.mode & 0o777,
      modifiedMs: before.mtimeMs >= 0 ? Math.floor(before.mtimeMs) : undefined,
    }
    const chunks = chunksOfFile(file, path, before.size)
    const result = await work({ chunks, size: before.size, attributes })
    const after = await file.stat()
    if (after.size !== before.size || after.mtimeMs !== before.mtimeMs)
      session.warn(`${quote(path)} changed while it was read.`)
    return result
  } finally {
    await file.close()
  }
}
