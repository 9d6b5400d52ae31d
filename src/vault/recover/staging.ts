import type { Sql, Value } from '../../catalog/driver.js'
import type { PackEntry } from '../../catalog/entries.js'
import { type EntryRow, type RemovalRecord, toEntry } from '../../catalog/entries.js'
import { after, encodeName } from '../../catalog/names.js'
import { insertAll, overSet } from '../../catalog/sets.js'
import { messageOf, TallystickError } from '../../common/errors.js'
import { Sqlite } from '../../kernels/sqlite.js'
import type { Contents } from '../format/pack.js'

const PAGE_ROWS = 2048

export type StagedEntry = PackEntry & { readonly pack: string }

/**
 * The contents of every pack, sorted by name, so that `recover` can decide a million files' histories a page at a time.
 * They are in a temporary database, which SQLite moves to a nameless file when it outgrows its cache.
 */
export class Staging {
  /** The entries and removals that were added. */
  rows = 0
  readonly #db = new Sqlite('')
  readonly #sql: Sql = async <Row>(text: string, ...values: Value[]) => {
    try {
      return this.#db.run(text, values) as Row[]
    } catch (cause) {
      const problem = `A temporary file could not be used: ${messageOf(cause)}.`
      throw new TallystickError('IO', `${problem} TMPDIR says where it goes.`, { cause })
    }
  }

  constructor() {
    this.#db.run('PRAGMA journal_mode = OFF')
    this.#db.run('PRAGMA cache_size = -32768')
    this.#db.run(`CREATE TABLE entries (name, stamp, generation, pack, version, oldest, start, size, mode, modified,
      PRIMARY KEY (name, stamp, generation, pack)) WITHOUT ROWID`)
    this.#db.run(
      'CREATE TABLE removals (file, stamp, pack, version, taken, PRIMARY KEY (file, stamp, pack)) WITHOUT ROWID',
    )
    this.#db.run('BEGIN')
  }

  async add(pack: string, { entries, removals }: Contents): Promise<void> {
    const rows = entries.map(({ name, stamp, generation, version, oldest, start, size, mode, modifiedMs }) => {
      return [encodeName(name), stamp, generation, pack, version, oldest, start, size, mode ?? null, modifiedMs ?? null]
    })
    this.rows += entries.length + removals.length
    await insertAll(this.#sql, 'entries', rows, 'ON CONFLICT DO NOTHING')
    await insertAll(
      this.#sql,
      'removals',
      removals.map(({ file, stamp, version }) => [file, stamp, pack, version, 0]),
      'ON CONFLICT DO NOTHING',
    )
  }

  /** Pages of names, each with all its entries. */
  async *names(): AsyncGenerator<Map<string, StagedEntry[]>> {
    const last = `SELECT MAX(name) FROM (SELECT name FROM entries WHERE name >= ? ORDER BY name LIMIT ${PAGE_ROWS})`
    for (let from: Uint8Array = new Uint8Array(); ; ) {
      const rows = await this.#sql<EntryRow>(
        `SELECT * FROM entries WHERE name >= ? AND name <= (${last}) ORDER BY name`,
        from,
        from,
      )
      const end = rows.at(-1)
      if (!end) return
      const page = new Map<string, StagedEntry[]>()
      for (const entry of rows.map(toEntry)) if (!page.get(entry.name)?.push(entry)) page.set(entry.name, [entry])
      yield page
      from = after(end.name)
    }
  }

  /** The removals of some files, which `untakenRemovals` then leaves out. */
  takeRemovals(ids: readonly string[]): Promise<RemovalRecord[]> {
    return overSet(
      this.#sql,
      'UPDATE removals SET taken = 1 WHERE file IN (SET) RETURNING file, version, stamp, pack',
      ids,
    )
  }

  /** Pages of the ids of files that have only removals left. */
  async *untakenRemovals(): AsyncGenerator<string[]> {
    const select = `SELECT DISTINCT file FROM removals WHERE file > ? AND taken = 0 ORDER BY file LIMIT ${PAGE_ROWS}`
    for (let last: string | undefined = ''; last !== undefined; ) {
      const ids: string[] = (await this.#sql<{ file: string }>(select, last)).map(({ file }) => file)
      if (ids.length > 0) yield ids
      last = ids.at(-1)
    }
  }

  async has(id: string, name: string): Promise<boolean> {
    const select = 'SELECT 1 FROM entries WHERE name = ? UNION ALL SELECT 1 FROM removals WHERE file = ?'
    return (await this.#sql(select, encodeName(name), id)).length > 0
  }

  close(): void {
    this.#db.close()
  }
}
