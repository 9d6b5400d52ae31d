import { randomBytes } from 'node:crypto'
import { closeSync, linkSync, lstatSync, openSync, unlinkSync, writeSync } from 'node:fs'
import { type FileHandle, open, stat } from 'node:fs/promises'
import { dirname, sep } from 'node:path'
import { abortable, ignore } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { moveIntoPlaceSync, quietly, WRITE_BYTES, writeAll } from '../common/files.js'
import { quote } from '../common/text.js'
import { type Attributes, restoreFile } from './attributes.js'
import { type Session, usageError } from './session.js'

const PIECES_IN_A_TURN = 4

export interface OutputOptions {
  /** Replaces a file that is there. */
  readonly force?: boolean
  /** Asked for once the first chunk has come. */
  readonly attributes?: () => Attributes
  /** The path comes from a stored name, not from the user, so a link or a device there is replaced and not followed. */
  readonly untrusted?: boolean
}

export function outputExists(path: string): TallystickError {
  return new TallystickError('ALREADY_EXISTS', `${quote(path)} already exists. To replace it, use --force.`)
}

export function exists(path: string): boolean {
  try {
    return lstatSync(path, { throwIfNoEntry: false }) !== undefined
  } catch {
    return false
  }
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

function cannotWrite(path: string, cause: unknown): unknown {
  if (cause instanceof TallystickError || codeOf(cause) === undefined) return cause
  const reason = codeOf(cause) === 'ENOENT' ? 'its folder does not exist' : messageOf(cause)
  return new TallystickError('IO', `${quote(path)} cannot be written: ${reason}.`, { cause })
}

const RUN = randomBytes(6).toString('hex')
let temporaries = 0

function temporaryFor(path: string): string {
  return `${dirname(path)}${sep}.tallystick-${RUN}${temporaries++}.tmp`
}

/** Gives the finished file its name, without replacing one that has appeared meanwhile unless that was asked for. */
function putInPlace(temporary: string, path: string, force: boolean): void {
  if (!force) {
    try {
      linkSync(temporary, path)
      quietly(() => unlinkSync(temporary))
      return
    } catch (error) {
      // Some file systems have no hard links.
      if (codeOf(error) === 'EEXIST' || exists(path)) throw outputExists(path)
    }
  }
  moveIntoPlaceSync(temporary, path, exists(path))
}

async function toFile(path: string, chunks: AsyncIterable<Uint8Array>, options: OutputOptions): Promise<number> {
  const replacing = exists(path)
  if (replacing && !options.force) throw outputExists(path)
  const iterator = chunks[Symbol.asyncIterator]()
  const temporary = temporaryFor(path)
  try {
    const first = await iterator.next()
    const attributes = options.attributes?.() ?? {}
    const all = async function* (): AsyncGenerator<Uint8Array> {
      for (let next = first; !next.done; next = await iterator.next()) yield next.value
    }
    const file = await open(temporary, 'wx', attributes.mode)
    let bytes: number
    try {
      bytes = await copyInto(all(), (chunk) => writeHere(file, chunk))
      restoreFile(file.fd, attributes)
      // Otherwise a power cut could leave neither the old file nor the new.
      if (replacing) await file.sync()
    } finally {
      await file.close()
    }
    putInPlace(temporary, path, options.force === true)
    return bytes
  } catch (error) {
    quietly(() => unlinkSync(temporary))
    throw error
  } finally {
    await iterator.return?.()
  }
}

/** Writes a small file from this thread, whole or not at all. It replaces nothing. */
export function writeNewFile(path: string, bytes: Uint8Array, attributes: Attributes): void {
  const temporary = temporaryFor(path)
  try {
    const fd = openSync(temporary, 'wx', attributes.mode)
    try {
      for (let done = 0; done < bytes.length; )
        done += writeSync(fd, bytes, done, Math.min(WRITE_BYTES, bytes.length - done))
      restoreFile(fd, attributes)
    } finally {
      closeSync(fd)
    }
    putInPlace(temporary, path, false)
  } catch (cause) {
    quietly(() => unlinkSync(temporary))
    throw cannotWrite(path, cause)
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
    throw cannotWrite(path, cause)
  }
}
