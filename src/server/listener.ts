import { once } from 'node:events'
import { createServer, type RequestListener, type Server, STATUS_CODES } from 'node:http'
import { createServer as createSecureServer } from 'node:https'
import { type AddressInfo, isIPv6, type Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { settlesWithin } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import type { Dispatcher } from './dispatch.js'
import type { Settings } from './options.js'

const MAX_HEADER_BYTES = 8 << 10
const HEADERS_MS = 10_000
/** Enough for the largest object on the slowest link that a client waits for. Silence is limited apart from this. */
const REQUEST_MS = 6 * 3600_000
const GRACE_MS = 10_000

/** The status and message for each of Node's reasons not to deliver a request. Any other reason gets 400. */
const UNREADABLE: Readonly<Record<string, readonly [number, string]>> = {
  ERR_HTTP_REQUEST_TIMEOUT: [408, 'Client Timeout'],
  HPE_HEADER_OVERFLOW: [431, 'Exceeded maximum allowed HTTP header size'],
}

/** The body of a refusal that comes before routing. */
function refusalBody(statusCode: number, message: string): string {
  return JSON.stringify({ error: STATUS_CODES[statusCode], message, statusCode })
}

/** Answers what is not HTTP, or is too large or too slow. Node gives only the socket, so the reply is written raw. */
function refuseUnreadable(error: NodeJS.ErrnoException, socket: Duplex): void {
  if (socket.writable && error.code !== 'ECONNRESET') {
    const [status, message] = UNREADABLE[error.code ?? ''] ?? [400, 'Client Error']
    const body = refusalBody(status, message)
    const headers = [`Content-Length: ${body.length}`, 'Content-Type: application/json']
    socket.write([`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, ...headers, '', body].join('\r\n'))
  }
  socket.destroy()
}

const refuseWhileClosing: RequestListener = (_request, response) => {
  const body = refusalBody(503, 'Service Unavailable')
  response.writeHead(503, { Connection: 'close', 'Content-Type': 'application/json', 'Content-Length': body.length })
  response.end(body)
}

function createLimitedServer({ tls, idleTimeoutMs, maxRequests }: Settings): Server {
  const limits = {
    maxHeaderSize: MAX_HEADER_BYTES,
    headersTimeout: HEADERS_MS,
    requestTimeout: REQUEST_MS,
    keepAliveTimeout: idleTimeoutMs,
    connectionsCheckingInterval: 1000,
  }
  const server = tls ? createSecureServer({ ...limits, ...tls, handshakeTimeout: HEADERS_MS }) : createServer(limits)
  server.maxConnections = Math.max(4096, 2 * maxRequests)
  return server.setTimeout(idleTimeoutMs).on('clientError', refuseUnreadable)
}

/** Resolves to the server's URL. */
async function bind(server: Server, { host, port, tls }: Settings): Promise<string> {
  try {
    await once(server.listen({ host, port }), 'listening')
  } catch (cause) {
    const reason = codeOf(cause) === 'EADDRINUSE' ? 'it is in use. Choose another with --port' : messageOf(cause)
    throw new TallystickError('IO', `Cannot listen on port ${port} of ${host}: ${reason}.`, { cause })
  }
  const address = server.address() as AddressInfo
  return `${tls ? 'https' : 'http'}://${isIPv6(host) ? `[${host}]` : host}:${address.port}`
}

/** Hands each request to `dispatcher` until `stop` is called, which gives those in progress time to finish. */
export async function listen(
  settings: Settings,
  dispatcher: Dispatcher,
): Promise<{ url: string; stop(): Promise<void> }> {
  const server = createLimitedServer(settings)
  server.on('request', (request, response) => {
    // A connection that was busy when the server stopped listening can still bring requests.
    if (server.listening) void dispatcher.dispatch(request, response)
    else refuseWhileClosing(request, response)
  })
  // Node's `closeAllConnections` would miss a connection whose TLS handshake is unfinished, so we keep our own list.
  const sockets = new Set<Socket>()
  server.on('connection', (socket) => sockets.add(socket.once('close', () => sockets.delete(socket))))
  const stop = async (): Promise<void> => {
    const closed = new Promise((resolve) => server.close(resolve))
    // Replies that need no store, such as refusals, get one turn of the event loop to go out.
    await new Promise((resolve) => setImmediate(resolve))
    await settlesWithin(dispatcher.settled(), GRACE_MS)
    for (const socket of sockets) socket.destroy()
    await closed
    // Handlers that have just lost their connections get a moment to remove what they had half written.
    await settlesWithin(dispatcher.settled(), 1000)
  }
  return { url: await bind(server, settings), stop }
}
