import { existsSync } from 'node:fs'
import { createRequire } from 'node:module'
import { setTimeout as sleep } from 'node:timers/promises'
import type Libsql from 'libsql'
import { Limiter } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { quote } from '../common/text.js'
import { type Driver, type Mode, type Sql, type Value, WAY_OUT } from './driver.js'
import { Reserve } from './reserve.js'

const MAX_WAIT_MS = 60_000

type Row = Record<string, unknown>

function isBusy(error: unknown): boolean {
  return /^SQLITE_(BUSY|LOCKED|PROTOCOL)/.test(codeOf(error) ?? '') || /database is locked/.test(messageOf(error))
}

/** Failures that come before a commit takes effect, and that more space may cure. */
function isOutOfSpace(error: unknown): boolean {
  return /^SQLITE_(FULL|IOERR_SHMSIZE|IOERR_WRITE)/.test(codeOf(error) ?? '')
}

function withByteArrays(row: Row): Row {
  for (const key in row) if (row[key] instanceof ArrayBuffer) row[key] = new Uint8Array(row[key])
  return row
}

/** The catalog as one SQLite file, in write-ahead mode so that several processes can share it. */
export class SqliteDriver implements Driver {
  readonly label: string
  readonly bytesType = 'BLOB'
  readonly now = "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)"
  readonly hasTables = "SELECT 1 FROM sqlite_master WHERE name = 'meta'"
  readonly #db: Libsql.Database
  readonly #statements = new Map<string, Libsql.Statement>()
  readonly #turn = new Limiter(1)
  readonly #reserve: Reserve
  #synchronous: string | undefined

  constructor(path: string, create: boolean) {
    this.label = quote(path)
    this.#reserve = new Reserve(`${path}-reserve`)
    if (!create && !existsSync(path)) {
      throw new TallystickError('CATALOG_DAMAGED', `The catalog ${this.label} is missing. ${WAY_OUT}`)
    }
    // `require` spares start-up the scan that importing a CommonJS package needs.
    const Database: typeof Libsql = createRequire(import.meta.url)('libsql')
    // No busy timeout: SQLite would wait with the event loop stopped.
    this.#db = this.#guard(() => new Database(path, { timeout: 0 }))
  }

  transaction<T>(mode: Mode, work: (sql: Sql) => Promise<T>): Promise<T> {
    return this.#turn.run(async () => {
      for (const deadline = Date.now() + MAX_WAIT_MS; ; await sleep(1 + Math.random() * 4)) {
        try {
          return await this.#attempt(mode, work)
        } catch (error) {
          const cause = error instanceof TallystickError ? error.cause : undefined
          if (!(isBusy(cause) || (isOutOfSpace(cause) && this.#makeRoom())) || Date.now() > deadline) throw error
        }
      }
    })
  }

  requireRoom(): void {
    if (this.#reserve.fill()) return
    const message = `The disk of the catalog ${this.label} is full. Make room there, as "tallystick rm" and "tallystick gc" do.`
    throw new TallystickError('STORE_FULL', message)
  }

  async checkIntegrity(): Promise<void> {
    const [row] = await this.transaction('read', (sql) => sql<{ integrity_check: string }>('PRAGMA integrity_check(1)'))
    if (row?.integrity_check !== 'ok') throw this.#damaged(new Error(row?.integrity_check))
  }

  close(): Promise<void> {
    return this.#turn.run(async () => {
      try {
        // Leaves everything in the one file, so that a plain copy of it is a whole backup.
        if (this.#synchronous) this.#db.exec('PRAGMA wal_checkpoint(TRUNCATE)')
      } catch {
        // The log stays, and the next process reads it.
      }
      this.#statements.clear()
      this.#db.close()
    })
  }

  async #attempt<T>(mode: Mode, work: (sql: Sql) => Promise<T>): Promise<T> {
    if (mode !== 'read') this.#prepareToWrite(mode === 'durable' ? 'FULL' : 'NORMAL')
    this.#exec(mode === 'read' ? 'BEGIN' : 'BEGIN IMMEDIATE')
    try {
      const result = await work(async <R>(text: string, ...values: Value[]) => this.#query(text, values) as R[])
      this.#exec('COMMIT')
      return result
    } catch (error) {
      // A statement that failed may still be open, and some failures end the transaction by themselves.
      this.#statements.clear()
      if (this.#db.inTransaction) this.#exec('ROLLBACK')
      throw error
    }
  }

  #makeRoom(): boolean {
    if (!this.#reserve.release()) return false
    try {
      // The log then starts again from its beginning, in space that it already has.
      this.#db.exec('PRAGMA wal_checkpoint(PASSIVE)')
    } catch {
      // The next attempt finds out whether there is enough.
    }
    return true
  }

  #prepareToWrite(synchronous: string): void {
    if (!this.#synchronous) this.#exec('PRAGMA journal_mode = WAL; PRAGMA fullfsync = ON')
    if (this.#synchronous !== synchronous) this.#exec(`PRAGMA synchronous = ${synchronous}`)
    this.#synchronous = synchronous
  }

  #exec(text: string): void {
    this.#guard(() => this.#db.exec(text))
  }

  #query(text: string, values: Value[]): Row[] {
    return this.#guard(() => {
      const statement = this.#statements.get(text) ?? this.#db.prepare(text)
      this.#statements.set(text, statement)
      // Always one array, of Buffers: the binding aborts the process on bytes in any other shape.
      const bound = values.map((value) => (value instanceof Uint8Array ? Buffer.from(value) : value))
      if (/^\s*(SELECT|PRAGMA)/.test(text)) return (statement.all(bound) as Row[]).map(withByteArrays)
      statement.run(bound)
      return []
    })
  }

  #guard<T>(call: () => T): T {
    try {
      return call()
    } catch (cause) {
      const broken = /malformed|not a database|no such (table|column)|unsupported file format|has no column/
      if (/^SQLITE_(CORRUPT|NOTADB)/.test(codeOf(cause) ?? '') || broken.test(messageOf(cause)))
        throw this.#damaged(cause)
      const message = `The catalog ${this.label} cannot be used: ${messageOf(cause)}.`
      throw new TallystickError('CATALOG_UNAVAILABLE', message, { cause })
    }
  }

  #damaged(cause: unknown): TallystickError {
    const message = `The catalog ${this.label} is damaged (${messageOf(cause)}). ${WAY_OUT}`
    return new TallystickError('CATALOG_DAMAGED', message, { cause })
  }
}
