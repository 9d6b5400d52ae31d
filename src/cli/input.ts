import { fstatSync } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { ignore } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { quote } from '../common/text.js'
import type { Attributes } from '../vault/format/manifest.js'
import { type Session, usageError } from './session.js'

const CHUNK_BYTES = 2 << 20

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

/** Reads into one buffer while the other is in use. */
async function* readAhead(file: FileHandle, path: string, bufferBytes: number): AsyncGenerator<Uint8Array> {
  const read = (buffer: Uint8Array): Promise<{ buffer: Uint8Array; bytesRead: number }> => {
    const reading = file.read(buffer, 0, buffer.length, null).catch((error) => Promise.reject(cannotRead(path, error)))
    reading.catch(ignore)
    return reading
  }
  let spare: Uint8Array = Buffer.allocUnsafeSlow(bufferBytes)
  for (let next = read(Buffer.allocUnsafeSlow(bufferBytes)); ; ) {
    const { buffer, bytesRead } = await next
    if (bytesRead === 0) return
    next = read(spare)
    spare = buffer
    yield buffer.subarray(0, bytesRead)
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
      return await work({ chunks: readAhead(file, path, CHUNK_BYTES), size: undefined, attributes: {} })
    const attributes = {
      mode: before.mode & 0o777,
      modifiedMs: before.mtimeMs >= 0 ? Math.floor(before.mtimeMs) : undefined,
    }
    const chunks = readAhead(file, path, Math.min(CHUNK_BYTES, Math.max(4096, before.size)))
    const result = await work({ chunks, size: before.size, attributes })
    const after = await file.stat()
    if (after.size !== before.size || after.mtimeMs !== before.mtimeMs)
      session.warn(`${quote(path)} changed while it was read.`)
    return result
  } finally {
    await file.close()
  }
}
