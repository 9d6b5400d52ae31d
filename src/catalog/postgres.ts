import { ignore, Limiter } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { type Driver, type Mode, type Sql, type Value, WAY_OUT } from './driver.js'
import { type Connection, Connections, STATEMENT_TIMEOUT_MS } from './postgres-connections.js'

const CONNECTIONS = 4
/** After a restart of the server, every idle connection may be dead until it is tried. */
const MAX_ATTEMPTS = CONNECTIONS + 1
/** The server ends a transaction whose process has frozen, so that its lock cannot stop the others for long. */
const IDLE_TIMEOUT_MS = 20_000

/** Undefined table, undefined column, data corrupted, index corrupted. */
const DAMAGE_CODES = new Set(['42P01', '42703', 'XX001', 'XX002'])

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
  readonly #connections: Connections
  readonly #turns = new Limiter(CONNECTIONS)
  readonly #running = new Set<Promise<void>>()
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
    this.#connections = new Connections(url)
  }

  refusal(message: string): string {
    return `CAST((SELECT CAST('${message}' AS TEXT)) AS BIGINT) = 0`
  }

  /**
   * Readers take tables in either order, so waiting for one table while holding the other could deadlock. This waits
   * for each in turn, and lets go of it unless the other is free. The statement's timeout ends the loop.
   */
  lockBoth(first: string, second: string): string {
    const attempt = (awaited: string, other: string): string =>
      `BEGIN LOCK ${awaited}; LOCK ${other} NOWAIT; RETURN; EXCEPTION WHEN lock_not_available THEN END;`
    return `DO 'BEGIN LOOP ${attempt(first, second)} ${attempt(second, first)} END LOOP; END'`
  }

  /** A transaction that loses its connection, as it does if this process is suspended in it, is run again. */
  transaction<T>(mode: Mode, work: (sql: Sql) => Promise<T>): Promise<T> {
    const running = this.#turns.run(async () => {
      for (let attempt = 1; ; attempt++) {
        const connection = await this.#guard(() => this.#connections.take())
        /** The id of a transaction whose COMMIT has been sent. */
        let committing: number | undefined
        try {
          const id = await this.#begin(connection, mode)
          const sql = this.#sqlOn(connection)
          const result = await work(sql)
          committing = id
          await sql('COMMIT')
          if (mode !== 'read') this.#create = false
          this.#connections.giveBack(connection)
          return result
        } catch (error) {
          const { wasCutOff } = connection
          // Closing the connection rolls back, even if the server no longer answers.
          connection.destroy()
          if (!wasCutOff || attempt === MAX_ATTEMPTS) throw error
          if (committing !== undefined && !(await this.#wasRolledBack(committing))) throw error
        }
      }
    })
    const ended = running.then(ignore, ignore).then(() => void this.#running.delete(ended))
    this.#running.add(ended)
    return running
  }

  /** PostgreSQL checks its pages as it reads them. This reads a table that has the same name in every format. */
  async checkIntegrity(): Promise<void> {
    await this.transaction('read', (sql) => sql('SELECT COUNT(*) FROM meta'))
  }

  async close(): Promise<void> {
    await Promise.all([this.#connections.close(), ...this.#running])
  }

  #sqlOn(connection: Connection): Sql {
    return async <Row>(text: string, ...values: Value[]): Promise<Row[]> => {
      let count = 0
      const numbered = text.replaceAll('?', () => `$${++count}`)
      return this.#guard(() => connection.query<Row>(numbered, values))
    }
  }

  /**
   * Whether a transaction whose COMMIT got no answer is known to have changed nothing. The opposite answer proves
   * nothing: a server that has crashed may have given the id to another transaction.
   */
  async #wasRolledBack(id: number): Promise<boolean> {
    let connection: Connection | undefined
    try {
      connection = await this.#connections.open()
      // This waits for the lock, so the earlier transaction has ended.
      await this.#begin(connection, 'write')
      const [row] = await connection.query<{ status: string | null }>('SELECT txid_status($1) AS status', [id])
      return row?.status === 'aborted'
    } catch {
      return false
    } finally {
      connection?.destroy()
    }
  }

  /** Gives the id of a transaction that may write. */
  async #begin(connection: Connection, mode: Mode): Promise<number | undefined> {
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
    if (mode !== 'read') statements.push('SELECT txid_current() AS id')
    const [row] = await this.#guard(() => connection.query<{ id: number }>(statements.join('; ')))
    return row?.id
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
