import { createServer, type RequestListener, type Server } from 'node:http'
import { createServer as createSecureServer } from 'node:https'
import { type AddressInfo, isIPv6, type Socket } from 'node:net'
import { type FastifyInstance, type FastifyReply, type FastifyRequest, fastify } from 'fastify'
import { ignore, settlesWithin } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { withDeadline } from '../stores/deadline.js'
import { DirectoryStore } from '../stores/directory.js'
import { removeHalfWritten } from '../stores/objects.js'
import { openStore } from '../stores/open.js'
import type { Store } from '../stores/store.js'
import { Budget } from './budget.js'
import { Dispatcher } from './dispatch.js'
import { checkOptions, type ServerOptions, type Settings } from './options.js'
import { Quota } from './quota.js'
import type { Backend, Route } from './routes.js'

const MEMORY_BYTES = 128 << 20
const DISK_PIECE_BYTES = 256 << 10
/** For a bucket, each piece is a request. */
const OTHER_PIECE_BYTES = 8 << 20
const OWNER_TURNS = 4
const AUDITOR_TURNS = 1
const MAX_HEADER_BYTES = 8 << 10
const HEADERS_MS = 10_000
const REQUEST_MS = 15 * 60_000
const GRACE_MS = 10_000

export interface StorageServer {
  /** Where the server listens, such as `http://127.0.0.1:7411`. */
  readonly url: string
  /** Stops listening, gives requests in progress ten seconds to finish, and then drops them. */
  close(): Promise<void>
}

function createListener({ tls, idleTimeoutMs, maxRequests }: Settings, handler: RequestListener): Server {
  const limits = {
    maxHeaderSize: MAX_HEADER_BYTES,
    headersTimeout: HEADERS_MS,
    requestTimeout: REQUEST_MS,
    keepAliveTimeout: idleTimeoutMs,
    connectionsCheckingInterval: 1000,
  }
  const server = tls
    ? createSecureServer({ ...limits, ...tls, handshakeTimeout: HEADERS_MS }, handler)
    : createServer(limits, handler)
  server.maxConnections = Math.max(4096, 2 * maxRequests)
  return server.setTimeout(idleTimeoutMs)
}

function createApp(settings: Settings, dispatcher: Dispatcher): FastifyInstance {
  const take = (request: FastifyRequest, reply: FastifyReply, route?: Route): void => {
    const argument = Object(request.params)['*'] ?? Object(request.query).prefix
    reply.hijack()
    void dispatcher.dispatch(request.raw, reply.raw, route, argument)
  }
  const app = fastify({
    serverFactory: (handler) => createListener(settings, handler),
    exposeHeadRoutes: false,
    frameworkErrors: (_error, request, reply) => take(request, reply),
  })
  // Taken in the first hook, so that no body is parsed or even read before the credential and the limits are checked.
  app.addHook('onRequest', (request, reply) => take(request, reply, Object(request.routeOptions.config).route))
  for (const route of dispatcher.routes) {
    app.route({ method: route.method, url: route.path, config: { route }, handler: ignore })
  }
  return app
}

async function backendOf(bare: Store, { quotaBytes, timeoutMs }: Settings): Promise<Backend> {
  const store = withDeadline(bare, timeoutMs)
  return {
    store,
    receive: bare.receive?.bind(bare),
    pieceBytes: bare instanceof DirectoryStore ? DISK_PIECE_BYTES : OTHER_PIECE_BYTES,
    quota: quotaBytes === undefined ? undefined : await Quota.count(store, quotaBytes),
    memory: new Budget(MEMORY_BYTES),
    turns: { owner: new Budget(OWNER_TURNS), auditor: new Budget(AUDITOR_TURNS) },
  }
}

async function listen(app: FastifyInstance, { host, port, tls }: Settings): Promise<string> {
  try {
    await app.listen({ host, port })
  } catch (cause) {
    const reason = codeOf(cause) === 'EADDRINUSE' ? 'it is in use. Choose another with --port' : messageOf(cause)
    throw new TallystickError('IO', `Cannot listen on port ${port} of ${host}: ${reason}.`, { cause })
  }
  const address = app.server.address() as AddressInfo
  return `${tls ? 'https' : 'http'}://${isIPv6(host) ? `[${host}]` : host}:${address.port}`
}

/** Makes the function that stops `app`. */
function stopper(app: FastifyInstance, dispatcher: Dispatcher): () => Promise<void> {
  // The HTTP server itself does not know of a connection whose TLS handshake is unfinished.
  const sockets = new Set<Socket>()
  app.server.on('connection', (socket) => sockets.add(socket.once('close', () => sockets.delete(socket))))
  return async () => {
    const closed = app.close()
    // By then nothing new is accepted.
    await new Promise((resolve) => setImmediate(resolve))
    await settlesWithin(dispatcher.settled(), GRACE_MS)
    for (const socket of sockets) socket.destroy()
    await closed
    await settlesWithin(dispatcher.settled(), 1000)
  }
}

/** Serves a store over HTTP until `close` is called. */
export async function startServer(options: ServerOptions): Promise<StorageServer> {
  const settings = await checkOptions(options)
  const store = typeof settings.store === 'string' ? await openStore(settings.store) : settings.store
  const sweeping = new AbortController()
  const release = async (): Promise<void> => {
    sweeping.abort()
    if (store !== settings.store) await store.close?.()
  }
  try {
    const dispatcher = new Dispatcher(settings, await backendOf(store, settings))
    const app = createApp(settings, dispatcher)
    const stop = stopper(app, dispatcher)
    const url = await listen(app, settings)
    // Only a kill or a failing disk leaves half-written files, so once is enough. If it fails, they merely take space.
    removeHalfWritten(store, { signal: sweeping.signal }).catch(ignore)
    let closing: Promise<void> | undefined
    return { url, close: () => (closing ??= stop().finally(release)) }
  } catch (error) {
    await release()
    throw error
  }
}
