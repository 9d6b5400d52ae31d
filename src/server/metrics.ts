import { Counter, Gauge, Histogram, Registry } from 'prom-client'
import type { RequestEntry } from './options.js'
import type { Backend } from './routes.js'

const PREFIX = 'tallystick_server_'

/** The Prometheus metrics of one server. No label holds anything that a client chose. */
export class Metrics {
  readonly registry: Registry = new Registry()
  readonly #requests: Counter<'route' | 'status'>
  readonly #seconds: Histogram<'route'>
  readonly #received: Counter
  readonly #sent: Counter

  constructor({ memory, quota }: Backend, activeRequests: () => number) {
    const named = (name: string, help: string) => ({ name: PREFIX + name, help, registers: [this.registry] })
    const gauge = (name: string, help: string, read: () => number): void => {
      const metric: Gauge = new Gauge({ ...named(name, help), collect: () => metric.set(read()) })
    }
    this.#requests = new Counter({ ...named('requests_total', 'Requests.'), labelNames: ['route', 'status'] })
    this.#seconds = new Histogram({
      ...named('request_duration_seconds', 'Time from the headers to the end of the reply.'),
      labelNames: ['route'],
      buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60],
    })
    this.#received = new Counter(named('received_bytes_total', 'Bytes of request bodies.'))
    this.#sent = new Counter(named('sent_bytes_total', 'Bytes of reply bodies.'))
    gauge('active_requests', 'Requests to the store in progress.', activeRequests)
    gauge('buffered_bytes', 'Bytes of buffers that requests hold.', () => memory.used)
    gauge('resident_memory_bytes', 'Resident memory of the process.', () => process.memoryUsage.rss())
    if (!quota) return
    gauge('quota_bytes', 'The quota.', () => quota.limitBytes)
    gauge('stored_bytes', 'Bytes of objects, counted against the quota.', () => quota.usedBytes)
  }

  record({ route, status, durationMs, bytesIn, bytesOut }: RequestEntry): void {
    this.#requests.inc({ route, status })
    this.#seconds.observe({ route }, durationMs / 1000)
    this.#received.inc(bytesIn)
    this.#sent.inc(bytesOut)
  }
}
