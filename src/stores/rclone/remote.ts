// The files of a remote, through rclone's remote control. Each call is a single attempt, and none is atomic.
import { randomBytes } from 'node:crypto'
import { posix } from 'node:path'
import { fault, type Reply, rangeHeader, readRange } from '../reply.js'
import { Transient } from '../retry.js'
import { ALIAS } from './command.js'
import { explain, saysAbsent } from './failure.js'
import type { RcloneProcess } from './process.js'

const FS = `${ALIAS}:`
const MAX_REPLY_BYTES = 64 << 10
/** One folder's listing comes whole. This is room for about 300,000 files. */
const MAX_LISTING_BYTES = 64 << 20

type Fields = Readonly<Record<string, unknown>>
type Signal = AbortSignal | undefined

export interface Entry {
  /** Without its folder. */
  readonly name: string
  readonly isFolder: boolean
  readonly bytes: number
  /** Not a number unless it was asked for. */
  readonly modifiedMs: number
}

export interface Traits {
  readonly name: string
  /** Where the files lie, if they are plain files on this machine. */
  readonly localRoot: string | undefined
  /** Whether a file can be given a name without being sent again. */
  readonly canRename: boolean
  /** Whether two files or folders can have one name, as on Google Drive. */
  readonly allowsTwins: boolean
}

/** rclone has the file, and could not open it. It does not say why. */
export class Unopened extends Transient {}

function fieldsOf(value: unknown): Fields {
  if (typeof value !== 'object' || value === null) throw fault('it is not what rclone sends')
  return value as Fields
}

async function textIn(reply: Reply, maxBytes = MAX_REPLY_BYTES): Promise<string> {
  return (await reply.bytes(maxBytes)).toString()
}

function parse(text: string): Fields {
  try {
    return fieldsOf(JSON.parse(text))
  } catch {
    throw fault('it is not what rclone sends')
  }
}

/** Returns only if the text of a failed reply says that the file or folder is not there. */
function requireAbsent(text: string): undefined {
  const { error } = parse(text)
  if (typeof error !== 'string') throw fault('it gives no reason for a failure')
  if (!saysAbsent(error)) throw explain(error)
}

function entryIn(item: unknown): Entry {
  const { Name: name, IsDir: isFolder, Size: bytes, ModTime: time } = fieldsOf(item)
  if (typeof name !== 'string' || typeof isFolder !== 'boolean' || !Number.isSafeInteger(bytes)) {
    throw fault('it describes a file wrongly')
  }
  return { name, isFolder, bytes: Number(bytes), modifiedMs: typeof time === 'string' ? Date.parse(time) : Number.NaN }
}

/** Paths are relative to the store's place, and need no escaping. */
export class Remote {
  readonly #rclone: Pick<RcloneProcess, 'send'>

  constructor(rclone: Pick<RcloneProcess, 'send'>) {
    this.#rclone = rclone
  }

  /** This makes rclone read its configuration and log in. */
  async traits(): Promise<Traits> {
    const { Name: name, Root: root, Features } = await this.#require('operations/fsinfo', { fs: FS }, undefined)
    const features = fieldsOf(Features)
    return {
      name: String(name),
      localRoot: features.IsLocal === true && typeof root === 'string' ? root : undefined,
      canRename: features.Move === true || features.Copy === true,
      allowsTwins: features.DuplicateFiles === true,
    }
  }

  async size(path: string, signal: Signal): Promise<number | undefined> {
    const opt = { filesOnly: true, noModTime: true, noMimeType: true }
    const found = await this.#call('operations/stat', { fs: FS, remote: path, opt }, signal)
    if (found === undefined || found.item === null) return undefined
    const { bytes } = entryIn(found.item)
    if (bytes < 0) throw fault('it does not know the size of a file')
    return bytes
  }

  /** As `Store.read`. */
  async read(path: string, offset: number, into: Uint8Array, signal: Signal): Promise<number | undefined> {
    if (into.length === 0) return this.size(path, signal)
    const headers = { range: rangeHeader(offset, into) }
    const reply = await this.#rclone.send({ method: 'GET', path: `/%5B${FS}%5D/${path}`, headers, signal })
    // For a range past the end, the status and the body depend on the version and the remote. The size does not.
    const size = Number(/\/(\d{1,15})$/.exec(reply.headers['content-range'] ?? '')?.[1])
    if (size <= offset) {
      reply.discard()
      return size
    }
    if (reply.status < 300) return readRange(reply, offset, into)
    // Any failure to open a file is a 404 too. It then has the file's size, or a bare text in place of JSON.
    if (Number.isNaN(size)) {
      const text = await textIn(reply)
      if (text.trim() !== 'Not Found') return requireAbsent(text)
    }
    reply.discard()
    throw new Unopened(`rclone finds ${path}, but cannot open it. Check its permissions, and the provider's limits.`)
  }

  /** What is directly in a folder, or `undefined` if rclone finds no such folder. */
  async list(folder: string, signal: Signal, withTimes = false): Promise<Entry[] | undefined> {
    const group = randomBytes(8).toString('hex')
    const input = { fs: FS, remote: folder, opt: { noModTime: !withTimes, noMimeType: true }, _group: group }
    const found = await this.#call('operations/list', input, signal, MAX_LISTING_BYTES)
    if (!found) return undefined
    if (!Array.isArray(found.list)) throw fault('it has no listing')
    // A local folder that cannot be read is listed as empty, and the error is only counted.
    const { lastError } = await this.#require('core/stats', { group }, signal)
    if (typeof lastError === 'string' && lastError !== '') throw explain(lastError)
    return found.list.map(entryIn)
  }

  /** A failure may leave part of the file. */
  async upload(path: string, data: Uint8Array, signal: Signal): Promise<void> {
    const boundary = randomBytes(24).toString('hex')
    const head = `--${boundary}\r\nContent-Disposition: form-data; name="file"; filename="${posix.basename(path)}"\r\n\r\n`
    // Below the cutoff, rclone learns the size first. It then needs no spool file, and fewer requests.
    const config = JSON.stringify({ StreamingUploadCutoff: data.length + 1 })
    const reply = await this.#rclone.send({
      method: 'POST',
      path: `/operations/uploadfile?${new URLSearchParams({ fs: FS, remote: posix.dirname(path), _config: config })}`,
      headers: { 'content-type': `multipart/form-data; boundary=${boundary}` },
      body: Buffer.concat([Buffer.from(head), data, Buffer.from(`\r\n--${boundary}--\r\n`)]),
      signal,
    })
    const text = await textIn(reply)
    if (reply.status === 200) return
    requireAbsent(text)
    throw new Transient('A file vanished while it was being written.')
  }

  /** If `to` exists, a remote may replace it, refuse, or keep both. */
  async rename(from: string, to: string, signal: Signal): Promise<void> {
    await this.#require('operations/movefile', { srcFs: FS, srcRemote: from, dstFs: FS, dstRemote: to }, signal)
  }

  /** Whether there was a file to remove. */
  async remove(path: string, signal: Signal): Promise<boolean> {
    return (await this.#call('operations/deletefile', { fs: FS, remote: path }, signal)) !== undefined
  }

  async makeFolder(folder: string, signal: Signal): Promise<void> {
    await this.#require('operations/mkdir', { fs: FS, remote: folder }, signal)
  }

  async #call(route: string, input: Fields, signal: Signal, maxBytes = MAX_REPLY_BYTES): Promise<Fields | undefined> {
    const [headers, body] = [{ 'content-type': 'application/json' }, Buffer.from(JSON.stringify(input))]
    const reply = await this.#rclone.send({ method: 'POST', path: `/${route}`, headers, body, signal })
    return reply.status === 200 ? parse(await textIn(reply, maxBytes)) : requireAbsent(await textIn(reply))
  }

  async #require(route: string, input: Fields, signal: Signal): Promise<Fields> {
    const output = await this.#call(route, input, signal)
    if (output) return output
    throw new Transient(`rclone does not find the file or folder for ${route}.`)
  }
}
