import { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { buildConnector, type Dispatcher, Pool } from 'undici'
import { abortable, ignore } from '../common/async.js'
import { TallystickError, throwIfAborted } from '../common/errors.js'
import { onAbort } from '../common/signals.js'
import { timeFor } from './allowance.js'
import { handlesForStore } from './handles.js'
import { networkError, Reply } from './reply.js'
import { Transient } from './retry.js'
import type { StoreOptions } from './store.js'
import { Upload } from './upload.js'

const MAX_CONNECTIONS = 32
const CONNECT_MS = 10_000
const IDLE_MS = 15_000

export interface Outgoing extends Pick<StoreOptions, 'signal' | 'onMoved' | 'onDelay'> {
  readonly origin: string
  readonly path: string
  readonly method: string
  readonly headers: Readonly<Record<string, string>>
  readonly body?: Uint8Array
  /** How long the store may need to work before it begins to reply. */
  readonly workMs?: number
}

/** A way to a server other than the network. */
export interface Tunnel {
  /** Resolves once `connect` will work. */
  open(options: StoreOptions): Promise<void>
  connect(): Duplex
  /** Calls `onSign` at each sign of life, until the function that this gives is called. */
  listen(onSign: () => void): () => void
  close(): Promise<void>
}

export interface TransportOptions {
  /** The certificates to trust in place of the system's, as PEM. Called when a connection is first needed. */
  readonly ca?: () => string | undefined
  /** The longest silence within one attempt. */
  readonly idleMs?: number
  readonly tunnel?: Tunnel
}

function connectorThrough(tunnel: Tunnel): buildConnector.connector {
  // The client needs no more of a socket than a stream with `ref` and `unref`.
  const connect = async (): Promise<Socket> => tunnel.connect() as Socket
  return (_, done) =>
    void connect().then(
      (socket) => done(null, socket),
      (error) => done(error, null),
    )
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
  #hasAnswered = false

  constructor(options: TransportOptions) {
    this.#options = options
  }

  async send({ body, workMs = 0, signal, onMoved, onDelay, ...request }: Outgoing): Promise<Reply> {
    throwIfAborted(signal)
    const { tunnel } = this.#options
    if (tunnel) await tunnel.open({ signal, onDelay })
    const stopListening = tunnel?.listen(() => onMoved?.(0))
    const upload = body && new Upload(body, onMoved)
    const idleMs = this.#options.idleMs ?? IDLE_MS
    const pieces =
      upload && !upload.isOnePiece
        ? upload.pieces(idleMs + workMs, () => stalled?.abort(new Transient('The upload has stalled.')))
        : undefined
    // An upload in pieces keeps its own time, and so needs a signal of its own.
    const stalled = pieces && new AbortController()
    const unfollow = stalled && signal && onAbort(signal, () => stalled.abort())
    this.#waiting++
    try {
      const pending = this.#poolFor(request.origin).request({
        path: request.path,
        method: request.method as Dispatcher.HttpMethod,
        headers: body ? { ...request.headers, 'content-length': String(body.length) } : request.headers,
        body: pieces ?? upload?.whole(),
        signal: stalled?.signal ?? signal,
        headersTimeout: pieces ? 0 : Math.ceil(idleMs + workMs + timeFor(body?.length ?? 0)),
        bodyTimeout: idleMs,
      })
      pending.then((response) => response.body.on('error', ignore), ignore)
      const response = await abortable(pending, signal)
      if (unfollow) response.body.once('close', unfollow)
      this.#hasAnswered = true
      const headers = Object.entries(response.headers).map(([name, value]) => [name, String(value)])
      const reply = new Reply(response.statusCode, Object.fromEntries(headers), response.body, { signal, onMoved })
      const fault = upload?.faultIn(reply.status)
      if (!fault) return reply
      reply.discard()
      throw fault
    } catch (error) {
      unfollow?.()
      throwIfAborted(signal)
      throw networkError(error, this.#hasAnswered)
    } finally {
      upload?.stop()
      stopListening?.()
      if (--this.#waiting === 0) this.#stopConnecting()
    }
  }

  /** Drops every connection. A later request makes a new one. */
  async close(): Promise<void> {
    const closing = [...this.#pools.values()].map((pool) => pool.destroy())
    this.#pools.clear()
    this.#stopConnecting()
    await Promise.all([...closing, this.#options.tunnel?.close()])
  }

  #stopConnecting(): void {
    for (const socket of this.#connecting) socket.destroy(abandoned())
  }

  #poolFor(origin: string): Pool {
    const known = this.#pools.get(origin)
    if (known) return known
    const { tunnel } = this.#options
    const pool = tunnel
      ? new Pool(origin, { connect: connectorThrough(tunnel), connections: MAX_CONNECTIONS })
      : new Pool(origin, { connect: this.#connectorFor(origin), connections: handlesForStore(MAX_CONNECTIONS) })
    this.#pools.set(origin, pool)
    return pool
  }

  #connectorFor(origin: string): buildConnector.connector {
    const ca = origin.startsWith('https:') ? this.#options.ca?.() : undefined
    const connector = buildConnector({ ca, timeout: CONNECT_MS })
    return (target, done) => {
      if (this.#waiting === 0) return queueMicrotask(() => done(abandoned(), null))
      const socket: unknown = connector(target, (...result) => {
        if (socket instanceof Socket) this.#connecting.delete(socket)
        done(...result)
      })
      if (socket instanceof Socket) this.#connecting.add(socket)
    }
  }
}
