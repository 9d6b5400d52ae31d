import type { IncomingMessage, ServerResponse } from 'node:http'
import { isObjectName } from '../stores/store.js'
import { PROTOCOL_HEADER, PROTOCOL_VERSION } from '../stores/wire.js'
import type { Scope } from './access.js'
import { Exchange, Refusal } from './exchange.js'
import { Metrics } from './metrics.js'
import type { RequestEntry, StoreSettings } from './options.js'
import { findRoute } from './router.js'
import { type Backend, ROUTES, type Route } from './routes.js'

const MAX_AUDITOR_REQUESTS = 32
/** How long the rest of a refused body is read and discarded. Closing at once could cost the client our reply. */
const LINGER_MS = 2000

/** Takes each request through the same steps: credential, scope, limits, handler, log. */
export class Dispatcher {
  readonly #routes: readonly Route[]
  readonly #settings: StoreSettings
  readonly #backend: Backend
  readonly #metrics: Metrics
  readonly #scopeOf: (header: string | undefined) => Scope | undefined
  readonly #active: Record<Scope, Set<Promise<void>>> = { owner: new Set(), auditor: new Set() }

  constructor(settings: StoreSettings, backend: Backend, scopeOf: (header: string | undefined) => Scope | undefined) {
    this.#settings = settings
    this.#backend = backend
    this.#scopeOf = scopeOf
    this.#metrics = new Metrics(backend, () => this.#active.owner.size + this.#active.auditor.size)
    const { registry } = this.#metrics
    const health: Route['handle'] = async (exchange) => exchange.send(200, 'application/json', '{"ok":true}')
    const metrics: Route['handle'] = async (exchange) =>
      exchange.send(200, registry.contentType, await registry.metrics())
    this.#routes = [
      ...ROUTES,
      { name: 'health', method: 'GET', path: '/health', scope: 'anyone', handle: health },
      { name: 'metrics', method: 'GET', path: '/metrics', scope: 'auditor', handle: metrics },
    ]
  }

  /** Answers a request, and never rejects. No body is read before the credential and the limits are checked. */
  async dispatch(req: IncomingMessage, res: ServerResponse): Promise<void> {
    const { route, argument } = findRoute(this.#routes, req.method, req.url ?? '') ?? {}
    const exchange = new Exchange(req, res)
    const started = performance.now()
    const client = req.socket.remoteAddress
    res.setHeader(PROTOCOL_HEADER, PROTOCOL_VERSION).setHeader('cache-control', 'no-store, no-transform')
    void exchange.ended.then(() => {
      const { scope, bytesIn, bytesOut, error } = exchange
      const status = res.writableFinished ? res.statusCode : error === undefined ? 499 : 500
      const object = scope && isObjectName(argument) ? argument : undefined
      const durationMs = Math.round(1000 * (performance.now() - started)) / 1000
      const name = route?.name ?? 'unknown'
      this.#record({ route: name, object, status, scope, client, bytesIn, bytesOut, durationMs, error })
    })
    try {
      await this.#run(exchange, route, argument)
    } catch (error) {
      exchange.fail(error, this.#backend.store.location)
    }
    if (req.complete) return
    const timer = setTimeout(() => req.complete || req.socket.destroy(), LINGER_MS).unref()
    req.once('end', () => clearTimeout(timer)).resume()
  }

  /** Resolves when the handlers that are running have ended. */
  async settled(): Promise<void> {
    await Promise.allSettled([...this.#active.owner, ...this.#active.auditor])
  }

  #record(entry: RequestEntry): void {
    this.#metrics.record(entry)
    this.#settings.onRequest(entry)
  }

  async #run(exchange: Exchange, route: Route | undefined, argument: unknown): Promise<void> {
    if (route?.scope === 'anyone') return route.handle(exchange, this.#backend, argument)
    const scope = this.#scopeOf(exchange.request.headers.authorization)
    exchange.scope = scope
    if (!scope)
      throw new Refusal(401, 'STORE_DENIED', 'The token is missing or wrong.', { 'www-authenticate': 'Bearer' })
    // The status is not 404, because a client would take that to mean that the store has lost an object.
    if (!route) throw new Refusal(400, 'INVALID_ARGUMENT', 'There is no such route. Check the address.')
    if (route.scope === 'owner' && scope !== 'owner') {
      throw new Refusal(403, 'STORE_DENIED', "An auditor's token may ask only for proofs.")
    }
    // Metrics are exempt from the limit on requests, so that an overloaded server can still be monitored.
    if (route.name === 'metrics') return route.handle(exchange, this.#backend, argument)
    const active = this.#active[scope]
    if (active.size >= (scope === 'owner' ? this.#settings.maxRequests : MAX_AUDITOR_REQUESTS)) {
      throw new Refusal(503, 'STORE_UNREACHABLE', 'The server is busy.', { 'retry-after': '1' })
    }
    const running = route.handle(exchange, this.#backend, argument).then(() => exchange.ended)
    active.add(running)
    await running.finally(() => active.delete(running))
  }
}
