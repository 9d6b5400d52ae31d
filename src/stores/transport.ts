import { Socket } from 'node:net'
import { Readable } from 'node:stream'
import { buildConnector, type Dispatcher, Pool } from 'undici'
import { abortable, ignore } from '../common/async.js'
import { TallystickError, throwIfAborted } from '../common/errors.js'
import { fault, networkError, Reply } from './reply.js'

const MAX_CONNECTIONS = 32
const CONNECT_MS = 10_000
const IDLE_MS = 15_000
/** The slowest upload that is waited for: 64 KB a second. */
const MIN_BYTES_PER_MS = 64
const PIECE_BYTES = 256 << 10

export interface Outgoing {
  readonly origin: string
  readonly path: string
  readonly method: string
  readonly headers: Readonly<Record<string, string>>
  readonly body?: Uint8Array
  /** How long the store may need to work before it begins to reply. */
  readonly workMs?: number
  readonly signal?: AbortSignal
}

export interface TransportOptions {
  /** The certificates to trust in place of the system's, as PEM. Called when a connection is first needed. */
  readonly ca?: () => string | undefined
  /** The longest silence within one attempt. */
  readonly idleMs?: number
}

/**
 * A request's body, sent as copies. A store can reply before it has read everything, and the caller then reuses its
 * buffer: what it puts there next must not follow down the socket.
 */
class Upload {
  readonly #data: Uint8Array
  #sent = 0
  #stopped = false

  constructor(data: Uint8Array) {
    this.#data = data
  }

  get isComplete(): boolean {
    return this.#sent >= this.#data.length
  }

  body(): Buffer | Readable {
    return this.#data.length <= PIECE_BYTES ? this.#next() : Readable.from(this.#pieces(), { highWaterMark: 1 })
  }

  stop(): void {
    this.#stopped = true
  }

  #next(): Buffer {
    this.#sent += PIECE_BYTES
    return Buffer.from(this.#data.subarray(this.#sent - PIECE_BYTES, this.#sent))
  }

  *#pieces(): Generator<Buffer> {
    while (!this.isComplete && !this.#stopped) yield this.#next()
  }
}

function abandoned(): TallystickError {
  return new TallystickError('STORE_UNREACHABLE', 'The connection was given up.')
}

/** The connections of one store. It makes single attempts, and follows no redirect. */
export class Transport {
  readonly #options: TransportOptions
  readonly #pools = new Map<string, Pool>()
  /** Aborting a request does not stop its connection from being made, which would keep the process alive. */
  readonly #connecting = new Set<Socket>()
  #waiting = 0

  constructor(options: TransportOptions) {
    this.#options = options
  }

  async send({ body, workMs = 0, signal, ...request }: Outgoing): Promise<Reply> {
    throwIfAborted(signal)
    const upload = body && new Upload(body)
    const idleMs = this.#options.idleMs ?? IDLE_MS
    this.#waiting++
    try {
      const pending = this.#poolFor(request.origin).request({
        path: request.path,
        method: request.method as Dispatcher.HttpMethod,
        headers: body ? { ...request.headers, 'content-length': String(body.length) } : request.headers,
        body: upload?.body(),
        signal,
        headersTimeout: idleMs + workMs + Math.floor((body?.length ?? 0) / MIN_BYTES_PER_MS),
        bodyTimeout: idleMs,
      })
      pending.then((response) => response.body.on('error', ignore), ignore)
      const response = await abortable(pending, signal)
      const headers = Object.entries(response.headers).map(([name, value]) => [name, String(value)])
      const reply = new Reply(response.statusCode, Object.fromEntries(headers), response.body, signal)
      if (reply.status >= 300 || !upload || upload.isComplete) return reply
      reply.discard()
      throw fault('it accepts an object that has not yet been sent')
    } catch (error) {
      throwIfAborted(signal)
      throw networkError(error)
    } finally {
      upload?.stop()
      if (--this.#waiting === 0) this.#stopConnecting()
    }
  }

  /** Drops every connection. A later request makes a new one. */
  async close(): Promise<void> {
    const closing = [...this.#pools.values()].map((pool) => pool.destroy())
    this.#pools.clear()
    this.#stopConnecting()
    await Promise.all(closing)
  }

  #stopConnecting(): void {
    for (const socket of this.#connecting) socket.destroy(abandoned())
  }

  #poolFor(origin: string): Pool {
    const known = this.#pools.get(origin)
    if (known) return known
    const ca = origin.startsWith('https:') ? this.#options.ca?.() : undefined
    const connector = buildConnector({ ca, timeout: CONNECT_MS })
    const connect: buildConnector.connector = (target, done) => {
      if (this.#waiting === 0) return queueMicrotask(() => done(abandoned(), null))
      const socket: unknown = connector(target, (...result) => {
        if (socket instanceof Socket) this.#connecting.delete(socket)
        done(...result)
      })
      if (socket instanceof Socket) this.#connecting.add(socket)
    }
    const pool = new Pool(origin, { connect, connections: MAX_CONNECTIONS })
    this.#pools.set(origin, pool)
    return pool
  }
}
