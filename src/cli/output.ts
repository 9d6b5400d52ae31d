import { randomBytes } from 'node:crypto'
import { writeSync } from 'node:fs'
import { type FileHandle, link, lstat, open, rename, rm, stat } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { abortable, ignore } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { WRITE_BYTES, writeAll } from '../common/files.js'
import { quote } from '../common/text.js'
import type { FileInfo } from '../index.js'
import { type Session, usageError } from './session.js'

const PIECES_IN_A_TURN = 4

export interface OutputOptions {
  /** Replaces a file that is there. */
  readonly force?: boolean
  /** Asked for once the first chunk has come. */
  readonly attributes?: () => Pick<FileInfo, 'mode' | 'modifiedMs'>
  /** The path comes from a stored name, not from the user, so a link or a device there is replaced and not followed. */
  readonly untrusted?: boolean
}

export function outputExists(path: string): TallystickError {
  return new TallystickError('ALREADY_EXISTS', `${quote(path)} already exists. To replace it, use --force.`)
}

export function exists(path: string): Promise<boolean> {
  return lstat(path).then(Boolean, () => false)
}

async function copyInto(
  chunks: AsyncIterable<Uint8Array>,
  write: (chunk: Uint8Array) => Promise<void>,
): Promise<number> {
  let bytes = 0
  for await (const chunk of chunks) {
    await write(chunk)
    bytes += chunk.length
  }
  return bytes
}

/** Writes from this thread, which is otherwise idle, and takes a third less time than waking another for each piece. */
async function writeHere({ fd }: FileHandle, chunk: Uint8Array): Promise<void> {
  for (let done = 0, pieces = 1; done < chunk.length; pieces++) {
    done += writeSync(fd, chunk, done, Math.min(WRITE_BYTES, chunk.length - done))
    if (pieces % PIECES_IN_A_TURN === 0) await new Promise(setImmediate)
  }
}

async function toStandardOutput(session: Session, chunks: AsyncIterable<Uint8Array>): Promise<number> {
  if (session.json) throw usageError('With --json, standard output is for JSON alone. Give a file to write to.')
  // A chunk's buffer is reused, so it must have left before the next is asked for. Failure aborts the session.
  return copyInto(chunks, (chunk) =>
    abortable(new Promise((resolve) => process.stdout.write(chunk, (error) => error || resolve())), session.signal),
  )
}

/** Gives the finished file its name, without replacing one that has appeared meanwhile unless that was asked for. */
async function putInPlace(temporary: string, path: string, force: boolean): Promise<void> {
  if (force) return rename(temporary, path)
  try {
    await link(temporary, path)
  } catch (error) {
    // Some file systems have no hard links.
    if (codeOf(error) === 'EEXIST' || (await exists(path))) throw outputExists(path)
    await rename(temporary, path)
  }
}

async function toFile(path: string, chunks: AsyncIterable<Uint8Array>, options: OutputOptions): Promise<number> {
  const replacing = await exists(path)
  if (replacing && !options.force) throw outputExists(path)
  const iterator = chunks[Symbol.asyncIterator]()
  const temporary = join(dirname(path), `.tallystick-${randomBytes(6).toString('hex')}.tmp`)
  try {
    const first = await iterator.next()
    const { mode, modifiedMs } = options.attributes?.() ?? {}
    const all = async function* (): AsyncGenerator<Uint8Array> {
      for (let next = first; !next.done; next = await iterator.next()) yield next.value
    }
    const file = await open(temporary, 'wx', mode)
    let bytes: number
    try {
      bytes = await copyInto(all(), (chunk) => writeHere(file, chunk))
      if (modifiedMs !== undefined) await file.utimes(new Date(), new Date(modifiedMs)).catch(ignore)
      // Otherwise a power cut could leave neither the old file nor the new.
      if (replacing) await file.sync()
    } finally {
      await file.close()
    }
    await putInPlace(temporary, path, options.force === true)
    return bytes
  } finally {
    await rm(temporary, { force: true }).catch(ignore)
    await iterator.return?.()
  }
}

/** Writes chunks to a file, whole or not at all; or to a device, a pipe or, for "-", standard output. */
export async function writeOutput(
  session: Session,
  path: string,
  chunks: AsyncIterable<Uint8Array>,
  options: OutputOptions,
): Promise<number> {
  if (path === '-') return toStandardOutput(session, chunks)
  try {
    const target = options.untrusted ? undefined : await stat(path).catch(ignore)
    if (target?.isDirectory()) throw usageError(`${quote(path)} is a folder. Give a file to write to.`)
    if (path === '/dev/stdout') return await toStandardOutput(session, chunks)
    if (!target || target.isFile()) return await toFile(path, chunks, options)
    if (target.isBlockDevice() && !options.force) throw outputExists(path)
    const device = await open(path, 'w')
    return await copyInto(chunks, (chunk) => writeAll(device, chunk)).finally(() => device.close())
  } catch (cause) {
    if (cause instanceof TallystickError || codeOf(cause) === undefined) throw cause
    const reason = codeOf(cause) === 'ENOENT' ? 'its folder does not exist' : messageOf(cause)
    throw new TallystickError('IO', `${quote(path)} cannot be written: ${reason}.`, { cause })
  }
}
