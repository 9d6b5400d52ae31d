// Connections to PostgreSQL. pg's pool cannot try a second way to connect, and its timers take a pause of this process
// for the silence of the server.
import type { Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import { ignore, settlesWithin } from '../common/async.js'
import { codeOf, messageOf } from '../common/errors.js'
import type { Value } from './driver.js'
import { passwordFromFile } from './postgres-password.js'
import { PLAIN, type Way, waysToConnect } from './postgres-tls.js'
import { splitTlsOptions } from './postgres-url.js'

export const STATEMENT_TIMEOUT_MS = 60_000
const CONNECT_TIMEOUT_MS = 10_000
const IDLE_MS = 10_000
const STEP_MS = 1000
/** How many steps to wait for this machine's network, which is away for a while after waking. */
const OFFLINE_STEPS = 30
const OFFLINE_CODES = new Set(['ENETDOWN', 'ENETUNREACH', 'EHOSTUNREACH', 'EADDRNOTAVAIL', 'EAI_AGAIN', 'ENOTFOUND'])
/** The server ends the session: it was idle in a transaction, it was told to, or the connection has failed. */
const ENDED = /^(?:25P0[34]|57P0\d|0800\d)$/
const CANCELLED = '57014'
/** What `pg_hba.conf` may decide one way with TLS and another way without. */
const NOT_AUTHORIZED = '28000'
const NO_TLS = /does not support SSL/

const types = new pg.TypeOverrides()
types.setTypeParser(pg.types.builtins.INT8, Number)

class Silence extends Error {}

export class Connection {
  readonly #client: pg.Client
  #wasCutOff = false
  #hasReachedServer = false

  constructor(url: string, way: Way) {
    const client = new pg.Client({ connectionString: url, ...way, types, keepAlive: true })
    // A URL's empty password would override a function that was given beside it.
    if (!client.password) Object.assign(client, { password: () => passwordFromFile(client) })
    this.#client = client.on('error', () => {
      this.#wasCutOff = true
    })
    this.#socket.once('connect', () => {
      this.#hasReachedServer = true
    })
  }

  /** Whether it has failed in a way that says nothing of its statements, so that a new connection may do better. */
  get wasCutOff(): boolean {
    return this.#wasCutOff
  }

  get hasReachedServer(): boolean {
    return this.#hasReachedServer
  }

  get #socket(): Socket {
    return this.#client.connection.stream as Socket
  }

  async connect(): Promise<void> {
    const connecting = this.#client.connect()
    if (!(await settlesWithin(connecting, CONNECT_TIMEOUT_MS))) {
      throw new Silence(`no connection within the timeout of ${CONNECT_TIMEOUT_MS} ms`)
    }
    await connecting
  }

  /** Gives the rows of the last statement in `text`. */
  query<Row>(text: string, values?: Value[]): Promise<Row[]> {
    const startedAt = Date.now()
    let ranMs = 0
    let timer: NodeJS.Timeout
    return new Promise<Row[]>((resolve, reject) => {
      timer = setInterval(() => {
        ranMs += STEP_MS
        if (ranMs > STATEMENT_TIMEOUT_MS + CONNECT_TIMEOUT_MS) reject(new Silence('no answer within the timeout'))
      }, STEP_MS)
      this.#client.query(text, values).then(
        (results) => resolve([results].flat().at(-1)?.rows ?? []),
        (error) => {
          // The server's own timer also runs while it waits for a suspended process to take its rows.
          const wasPaused = Date.now() - startedAt - ranMs > CONNECT_TIMEOUT_MS
          const code = codeOf(error) ?? ''
          this.#wasCutOff ||= ENDED.test(code) || (code === CANCELLED && wasPaused)
          reject(error)
        },
      )
    }).finally(() => clearInterval(timer))
  }

  keepsProcessAlive(keeps: boolean): void {
    if (keeps) this.#socket.ref()
    else this.#socket.unref()
  }

  /** Takes leave of the server, and does not wait long for one that is gone. */
  async end(): Promise<void> {
    await settlesWithin(this.#client.end(), STEP_MS)
    this.destroy()
  }

  destroy(): void {
    this.#client.end().catch(ignore)
    this.#socket.destroy()
  }
}

/** Makes the connections to one database, and keeps those that are idle for a while. */
export class Connections {
  readonly #url: string
  readonly #tlsOptions: ReadonlyMap<string, string>
  readonly #idle = new Map<Connection, { since: number; timer: NodeJS.Timeout }>()
  #hasConnected = false
  #isClosed = false

  constructor(url: string) {
    const { rest, options } = splitTlsOptions(url)
    this.#url = rest
    this.#tlsOptions = options
  }

  async take(): Promise<Connection> {
    for (const [connection, { since }] of [...this.#idle].reverse()) {
      this.#wake(connection)
      // Timers stand still while a machine sleeps, and a router may have forgotten the connection without a word.
      if (!connection.wasCutOff && Date.now() - since <= IDLE_MS) return connection
      connection.destroy()
    }
    return this.open()
  }

  async open(): Promise<Connection> {
    for (let step = 0; ; step++) {
      if (this.#isClosed) throw new Error('it has been closed')
      try {
        const connection = await this.#connect()
        this.#hasConnected = true
        return connection
      } catch (error) {
        if (!this.#hasConnected || !OFFLINE_CODES.has(codeOf(error) ?? '') || step === OFFLINE_STEPS) throw error
      }
      await sleep(STEP_MS)
    }
  }

  giveBack(connection: Connection): void {
    if (this.#isClosed) {
      void connection.end()
      return
    }
    const timer = setTimeout(() => this.#wake(connection).end(), IDLE_MS).unref()
    connection.keepsProcessAlive(false)
    this.#idle.set(connection, { since: Date.now(), timer })
  }

  async close(): Promise<void> {
    this.#isClosed = true
    await Promise.all([...this.#idle.keys()].map((connection) => this.#wake(connection).end()))
  }

  #wake(connection: Connection): Connection {
    clearTimeout(this.#idle.get(connection)?.timer)
    this.#idle.delete(connection)
    connection.keepsProcessAlive(true)
    return connection
  }

  async #connect(): Promise<Connection> {
    // pg knows every way to name a host. Over a socket there is no TLS, whatever the mode.
    const isSocket = new pg.Client({ connectionString: this.#url, ...PLAIN }).host.startsWith('/')
    const failures: unknown[] = []
    for (const way of isSocket ? [PLAIN] : waysToConnect(this.#tlsOptions)) {
      const connection = new Connection(this.#url, way)
      try {
        await connection.connect()
        return connection
      } catch (error) {
        connection.destroy()
        failures.push(error)
        const isFinal = error instanceof pg.DatabaseError && error.code !== NOT_AUTHORIZED
        if (isFinal || error instanceof Silence || !connection.hasReachedServer) break
      }
    }
    if (failures.length === 1) throw failures[0]
    throw new Error([...new Set(failures.map(messageOf))].filter((reason) => !NO_TLS.test(reason)).join('; then '))
  }
}
