import pg from 'pg'
import { ignore, Limiter } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { type Driver, type Mode, type Sql, type Value, WAY_OUT } from './driver.js'

const CONNECTIONS = 4
const CONNECT_TIMEOUT_MS = 10_000
const STATEMENT_TIMEOUT_MS = 60_000
/** The server ends a transaction whose process has frozen, so that its lock cannot stop the others for long. */
const IDLE_TIMEOUT_MS = 20_000

/** Undefined table, undefined column, data corrupted, index corrupted. */
const DAMAGE_CODES = new Set(['42P01', '42703', 'XX001', 'XX002'])

const types = new pg.TypeOverrides()
types.setTypeParser(pg.types.builtins.INT8, Number)

function withoutSecrets(url: string): string {
  if (!URL.canParse(url)) return 'in PostgreSQL'
  const { protocol, host, pathname } = new URL(url)
  return `${protocol}//${host}${pathname}`
}

/** The catalog as a schema of its own in a PostgreSQL database, which may hold several vaults. */
export class PostgresDriver implements Driver {
  readonly label: string
  readonly bytesType = 'BYTEA'
  readonly now = 'CAST(EXTRACT(EPOCH FROM clock_timestamp()) * 1000 AS BIGINT)'
  readonly findTable: string
  readonly clustered = ''
  readonly #pool: pg.Pool
  // The pool's own queue would count the wait for a free connection as a failure to connect.
  readonly #connections = new Limiter(CONNECTIONS)
  readonly #schema: string
  readonly #lock: number
  #create: boolean

  /** `vaultId` is hex, so it is safe in SQL text. */
  constructor(url: string, vaultId: string, create: boolean) {
    this.label = withoutSecrets(url)
    this.#schema = `tallystick_${vaultId}`
    this.#lock = Number.parseInt(vaultId.slice(0, 12), 16)
    this.#create = create
    this.findTable = `SELECT 1 FROM pg_tables WHERE schemaname = '${this.#schema}' AND tablename = ?`
    this.#pool = new pg.Pool({
      connectionString: url,
      types,
      max: CONNECTIONS,
      allowExitOnIdle: true,
      keepAlive: true,
      connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
      query_timeout: STATEMENT_TIMEOUT_MS + CONNECT_TIMEOUT_MS,
    })
    // A broken connection also fails its next query, which is where it is reported.
    this.#pool.on('error', ignore).on('connect', (client) => client.on('error', ignore))
  }

  refusal(message: string): string {
    return `CAST((SELECT CAST('${message}' AS TEXT)) AS BIGINT) = 0`
  }

  transaction<T>(mode: Mode, work: (sql: Sql) => Promise<T>): Promise<T> {
    return this.#connections.run(async () => {
      const client = await this.#begin(mode)
      const sql = async <Row>(text: string, ...values: Value[]): Promise<Row[]> => {
        let count = 0
        const numbered = text.replaceAll('?', () => `$${++count}`)
        return (await this.#guard(() => client.query(numbered, values))).rows
      }
      try {
        const result = await work(sql)
        await sql('COMMIT')
        if (mode !== 'read') this.#create = false
        client.release()
        return result
      } catch (error) {
        // Closing the connection rolls back, even if the server no longer answers.
        client.release(true)
        throw error
      }
    })
  }

  /** PostgreSQL checks its pages as it reads them. This reads a table that has the same name in every format. */
  async checkIntegrity(): Promise<void> {
    await this.transaction('read', (sql) => sql('SELECT COUNT(*) FROM meta'))
  }

  close(): Promise<void> {
    return this.#pool.end()
  }

  async #begin(mode: Mode): Promise<pg.PoolClient> {
    const statements = [
      mode === 'read' ? 'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY' : 'BEGIN ISOLATION LEVEL READ COMMITTED',
      `SET LOCAL search_path = ${this.#schema}`,
      `SET LOCAL statement_timeout = ${STATEMENT_TIMEOUT_MS}`,
      `SET LOCAL idle_in_transaction_session_timeout = ${IDLE_TIMEOUT_MS}`,
    ]
    if (mode === 'write') statements.push('SET LOCAL synchronous_commit = off')
    if (mode === 'durable') {
      // A stricter setting, such as one that waits for a replica, stays.
      statements.push(
        "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'",
      )
    }
    if (mode !== 'read') statements.push(`SELECT pg_advisory_xact_lock(${this.#lock})`)
    if (mode !== 'read' && this.#create) statements.push(`CREATE SCHEMA IF NOT EXISTS ${this.#schema}`)

    // After a restart of the server, every pooled connection is dead until it is tried.
    for (let attempt = 0; ; attempt++) {
      const client = await this.#guard(() => this.#pool.connect())
      try {
        await this.#guard(() => client.query(statements.join('; ')))
        return client
      } catch (error) {
        client.release(true)
        if (attempt >= CONNECTIONS || /timeout/.test(messageOf(error))) throw error
      }
    }
  }

  async #guard<T>(call: () => Promise<T>): Promise<T> {
    try {
      return await call()
    } catch (cause) {
      // No `cause`: a URL parser's error carries the URL, password included.
      const reason = messageOf(cause) || codeOf(cause)
      throw DAMAGE_CODES.has(codeOf(cause) ?? '')
        ? new TallystickError('CATALOG_DAMAGED', `The catalog ${this.label} is damaged (${reason}). ${WAY_OUT}`)
        : new TallystickError('CATALOG_UNAVAILABLE', `The catalog ${this.label} cannot be used: ${reason}.`)
    }
  }
}
