import { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { buildConnector, type Dispatcher, Pool } from 'undici'
import { abortable, ignore } from '../common/async.js'
import { TallystickError, throwIfAborted } from '../common/errors.js'
import { onAbort } from '../common/signals.js'
import { timeFor } from './allowance.js'
import { handlesForStore } from './handles.js'
import { openTunnel, proxyFailure, proxyRefusal } from './proxy.js'
import { type HttpProxy, hostOf, portOf, proxyFor } from './proxy-choice.js'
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

/** The way to one origin. */
interface Route {
  readonly pool: Pool
  /** The proxy that is handed each request, as it is for plain HTTP. One that tunnels TLS sees no request. */
  readonly forwarder?: HttpProxy
}

type Connect = (target: buildConnector.Options) => Promise<Socket>

function connectorOf(connect: Connect): buildConnector.connector {
  return (target, done) =>
    void connect(target).then(
      (socket) => done(null, socket),
      (error) => done(error, null),
    )
}

function connectorThrough(tunnel: Tunnel): buildConnector.connector {
  // The client needs no more of a socket than a stream with `ref` and `unref`.
  return connectorOf(async () => tunnel.connect() as Socket)
}

function abandoned(): TallystickError {
  return new TallystickError('STORE_UNREACHABLE', 'The connection was given up.')
}

/** The connections of one store. It makes single attempts, and follows no redirect. */
export class Transport {
  readonly #options: TransportOptions
  readonly #routes = new Map<string, Route>()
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
      const { pool, forwarder } = this.#routeTo(request.origin)
      const pending = pool.request({
        path: forwarder ? request.origin + request.path : request.path,
        method: request.method as Dispatcher.HttpMethod,
        headers: {
          ...(forwarder && { host: new URL(request.origin).host, ...forwarder.headers }),
          ...request.headers,
          ...(body && { 'content-length': String(body.length) }),
        },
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
      const fault = forwarder && reply.status === 407 ? proxyRefusal(forwarder, 407) : upload?.faultIn(reply.status)
      if (!fault) return reply
      reply.discard()
      throw fault
    } catch (error) {
      unfollow?.()
      throwIfAborted(signal)
      const forwarder = this.#routes.get(request.origin)?.forwarder
      throw forwarder ? proxyFailure(forwarder, error, this.#hasAnswered) : networkError(error, this.#hasAnswered)
    } finally {
      upload?.stop()
      stopListening?.()
      if (--this.#waiting === 0) this.#stopConnecting()
    }
  }

  /** The name of the proxy that may have made a reply from `origin` itself, if there is one. */
  forwarderFor(origin: string): string | undefined {
    return this.#routes.get(origin)?.forwarder?.name
  }

  /** Drops every connection. A later request makes a new one. */
  async close(): Promise<void> {
    const closing = [...this.#routes.values()].map(({ pool }) => pool.destroy())
    this.#routes.clear()
    this.#stopConnecting()
    await Promise.all([...closing, this.#options.tunnel?.close()])
  }

  #stopConnecting(): void {
    for (const socket of this.#connecting) socket.destroy(abandoned())
  }

  #routeTo(origin: string): Route {
    const route = this.#routes.get(origin) ?? this.#newRoute(origin)
    this.#routes.set(origin, route)
    return route
  }

  #newRoute(origin: string): Route {
    const { tunnel } = this.#options
    if (tunnel) return { pool: new Pool(origin, { connect: connectorThrough(tunnel), connections: MAX_CONNECTIONS }) }
    const poolOf = (connect: Connect): Pool =>
      new Pool(origin, { connect: connectorOf(connect), connections: handlesForStore(MAX_CONNECTIONS) })
    const isSecure = origin.startsWith('https:')
    const direct = this.#connectTrusting(isSecure ? this.#options.ca?.() : undefined)
    const proxy = proxyFor(origin)
    if (!proxy) return { pool: poolOf(direct) }
    const url = new URL(proxy.origin)
    const connect = this.#connectTrusting(undefined)
    const toProxy = (): Promise<Socket> =>
      connect({ protocol: url.protocol, host: url.host, hostname: hostOf(url), port: portOf(url) })
    if (!isSecure) return { pool: poolOf(toProxy), forwarder: proxy }
    return {
      pool: poolOf(async (target) => {
        const httpSocket = await toProxy()
          .then((socket) => this.#tunnelOver(socket, proxy, origin))
          .catch((error) => Promise.reject(proxyFailure(proxy, error, this.#hasAnswered)))
        return direct({ ...target, httpSocket }).catch((error) => {
          httpSocket.destroy()
          throw error
        })
      }),
    }
  }

  async #tunnelOver(socket: Socket, proxy: HttpProxy, origin: string): Promise<Socket> {
    this.#connecting.add(socket)
    try {
      if (this.#waiting === 0) throw abandoned()
      await openTunnel(socket, proxy, origin, CONNECT_MS)
      return socket
    } catch (error) {
      socket.destroy()
      throw error
    } finally {
      this.#connecting.delete(socket)
    }
  }

  #connectTrusting(ca: string | undefined): Connect {
    const connector = buildConnector({ ca, timeout: CONNECT_MS })
    return (target) =>
      new Promise((resolve, reject) => {
        if (this.#waiting === 0) return reject(abandoned())
        const socket: unknown = connector(target, (error, connected) => {
          if (socket instanceof Socket) this.#connecting.delete(socket)
          if (error) reject(error)
          else resolve(connected)
        })
        if (socket instanceof Socket) this.#connecting.add(socket)
      })
  }
}
