import { existsSync } from 'node:fs'
import { dirname } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Limiter } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { ownershipAdvice } from '../common/ownership.js'
import { quote } from '../common/text.js'
import { type Row, Sqlite } from '../kernels/sqlite.js'
import { type Driver, type Mode, type Sql, type Value, WAY_OUT } from './driver.js'
import { Reserve } from './reserve.js'

const MAX_WAIT_MS = 60_000
const MEAN_PAUSE_MS = 3

function isBusy(error: unknown): boolean {
  return /^SQLITE_(BUSY|LOCKED|PROTOCOL)/.test(codeOf(error) ?? '')
}

/** Failures that come before a commit takes effect, and that more space may cure. */
function isOutOfSpace(error: unknown): boolean {
  return /^SQLITE_(FULL|IOERR_SHMSIZE|IOERR_WRITE)/.test(codeOf(error) ?? '')
}

/** The catalog as one SQLite file, in write-ahead mode so that several processes can share it. */
export class SqliteDriver implements Driver {
  readonly label: string
  readonly bytesType = 'BLOB'
  readonly now = "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)"
  readonly findTable = 'SELECT 1 FROM sqlite_master WHERE name = ?'
  readonly clustered = 'WITHOUT ROWID'
  readonly #path: string
  readonly #db: Sqlite
  readonly #turn = new Limiter(1)
  readonly #reserve: Reserve
  #synchronous: string | undefined

  constructor(path: string, create: boolean) {
    this.label = quote(path)
    this.#path = path
    this.#reserve = new Reserve(`${path}-reserve`)
    if (!create && !existsSync(path)) {
      throw new TallystickError('CATALOG_DAMAGED', `The catalog ${this.label} is missing. ${WAY_OUT}`)
    }
    try {
      this.#db = new Sqlite(path)
    } catch (cause) {
      throw this.#explain(cause)
    }
  }

  refusal(message: string): string {
    return `json_extract('{}', '${message}') IS NULL`
  }

  /** Waits for a busy catalog here, since SQLite would wait with the event loop stopped. */
  transaction<T>(mode: Mode, work: (sql: Sql) => Promise<T>): Promise<T> {
    return this.#turn.run(async () => {
      // Attempts are counted, since a clock would also count the time for which this process was suspended.
      for (let left = MAX_WAIT_MS / MEAN_PAUSE_MS; ; await sleep(1 + Math.random() * 2 * (MEAN_PAUSE_MS - 1))) {
        try {
          return await this.#attempt(mode, work)
        } catch (error) {
          const cause = error instanceof TallystickError ? error.cause : undefined
          if (!(isBusy(cause) || (isOutOfSpace(cause) && this.#makeRoom())) || --left <= 0) throw error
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
        if (this.#synchronous) this.#db.run('PRAGMA wal_checkpoint(TRUNCATE)')
      } catch {
        // The log stays, and the next process reads it.
      }
      this.#db.close()
    })
  }

  async #attempt<T>(mode: Mode, work: (sql: Sql) => Promise<T>): Promise<T> {
    if (mode !== 'read') this.#prepareToWrite(mode === 'durable' ? 'FULL' : 'NORMAL')
    this.#run(mode === 'read' ? 'BEGIN' : 'BEGIN IMMEDIATE')
    try {
      const result = await work(async <R>(text: string, ...values: Value[]) => this.#run(text, values) as R[])
      // A durable commit waits for the disk. The others cost less than a trip to another thread.
      if (mode === 'durable') await this.#db.commitInBackground().catch((cause) => Promise.reject(this.#explain(cause)))
      else this.#run('COMMIT')
      return result
    } catch (error) {
      // Some failures end the transaction by themselves.
      if (this.#db.inTransaction) this.#run('ROLLBACK')
      throw error
    }
  }

  #makeRoom(): boolean {
    if (!this.#reserve.release()) return false
    try {
      // The log then starts again from its beginning, in space that it already has.
      this.#db.run('PRAGMA wal_checkpoint(PASSIVE)')
    } catch {
      // The next attempt finds out whether there is enough.
    }
    return true
  }

  #prepareToWrite(synchronous: string): void {
    if (!this.#synchronous) {
      this.#run('PRAGMA journal_mode = WAL')
      this.#run('PRAGMA fullfsync = ON')
    }
    if (this.#synchronous !== synchronous) this.#run(`PRAGMA synchronous = ${synchronous}`)
    this.#synchronous = synchronous
  }

  #run(text: string, values?: Value[]): Row[] {
    try {
      return this.#db.run(text, values)
    } catch (cause) {
      throw this.#explain(cause)
    }
  }

  #explain(cause: unknown): TallystickError {
    const broken = /malformed|not a database|no such (table|column)|unsupported file format|has no column/
    if (/^SQLITE_(CORRUPT|NOTADB)/.test(codeOf(cause) ?? '') || broken.test(messageOf(cause)))
      return this.#damaged(cause)
    const isDenied = /^SQLITE_(CANTOPEN|READONLY|PERM)/.test(codeOf(cause) ?? '')
    const files = isDenied ? ['', '-wal', '-shm'].map((suffix) => this.#path + suffix) : []
    const advice = files.map((file) => ownershipAdvice(file, dirname(file))).find(Boolean) ?? ''
    const message = `The catalog ${this.label} cannot be used: ${messageOf(cause)}.${advice}`
    return new TallystickError('CATALOG_UNAVAILABLE', message, { cause })
  }

  #damaged(cause: unknown): TallystickError {
    const message = `The catalog ${this.label} is damaged (${messageOf(cause)}). ${WAY_OUT}`
    return new TallystickError('CATALOG_DAMAGED', message, { cause })
  }
}
