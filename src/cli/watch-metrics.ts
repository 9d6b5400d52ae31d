import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { Counter, Gauge, Registry } from 'prom-client'
import { messageOf, TallystickError } from '../common/errors.js'
import type { AuditReport, RepairReport, Vault } from '../index.js'

/** A watcher's Prometheus metrics, at /metrics. */
export class WatchMetrics {
  readonly #registry = new Registry()
  readonly #audits = this.#counter('file_audits_total', 'Versions audited.', 'result')
  readonly #repairs = this.#counter('file_repairs_total', 'Versions that repair worked on.', 'result')
  readonly #failures = this.#counter('store_failures_total', 'Audits that a store failed.', 'store', 'status')
  readonly #bytes = this.#counter('bytes_moved_total', 'Bytes that audits and repairs moved.')
  readonly #requests = this.#counter('requests_total', 'Requests that audits and repairs made.')
  readonly #errors = this.#counter('errors_total', 'Audits and repairs that could not run.')
  readonly #storeOk = new Gauge({
    name: 'tallystick_watch_store_ok',
    help: 'Whether a store was in order at the last audit or repair.',
    labelNames: ['store'],
    registers: [this.#registry],
  })
  readonly #server = createServer((request, response) => {
    if (request.url?.split('?')[0] !== '/metrics') return void response.writeHead(404).end()
    this.#registry.metrics().then(
      (text) => response.writeHead(200, { 'content-type': this.#registry.contentType }).end(text),
      () => response.writeHead(500).end(),
    )
  })

  constructor(vault: Vault) {
    new Gauge({
      name: 'tallystick_watch_oldest_audit_timestamp_seconds',
      help: 'When the file that has waited longest was audited, by any process: 0 if never, NaN if unknown.',
      registers: [this.#registry],
      async collect() {
        this.set(((await vault.oldestAuditMs().catch(() => Number.NaN)) ?? Date.now()) / 1000)
      },
    })
  }

  /** Starts serving, and gives the URL. */
  async listen(host: string, port: number): Promise<string> {
    await once(this.#server.listen(port, host), 'listening').catch((cause) => {
      throw new TallystickError('IO', `Metrics cannot be served on port ${port}: ${messageOf(cause)}.`, { cause })
    })
    return `http://${host.includes(':') ? `[${host}]` : host}:${(this.#server.address() as AddressInfo).port}/metrics`
  }

  audited(report: AuditReport): void {
    this.#count(this.#audits, report)
    for (const { location, status } of report.stores)
      if (status !== 'ok') this.#failures.inc({ store: location, status })
  }

  repaired(report: RepairReport): void {
    this.#count(this.#repairs, report)
  }

  failed(): void {
    this.#errors.inc()
  }

  close(): void {
    this.#server.close().closeAllConnections()
  }

  #count(counter: Counter, { files, stores, bytesMoved, requests }: AuditReport | RepairReport): void {
    for (const { ok, lost } of files) counter.inc({ result: ok ? 'ok' : lost.length > 0 ? 'lost' : 'damaged' })
    for (const { location, status } of stores) this.#storeOk.set({ store: location }, status === 'ok' ? 1 : 0)
    this.#bytes.inc(bytesMoved)
    this.#requests.inc(requests)
  }

  #counter(name: string, help: string, ...labelNames: string[]): Counter {
    return new Counter({ name: `tallystick_watch_${name}`, help, labelNames, registers: [this.#registry] })
  }
}
