import { TallystickError } from '../common/errors.js'
import { Bookmarks } from './bookmarks.js'
import { Census } from './census.js'
import { Copied } from './copied.js'
import { Database } from './database.js'
import { catalogDamaged } from './driver.js'
import type { EntryRecord, Named, NameState } from './entries.js'
import { readNames } from './entries.js'
import { Health } from './health.js'
import { History } from './history.js'
import { Leases } from './leases.js'
import type { OwnHead } from './listing.js'
import { listHeads } from './listing.js'
import { after, rangeOf } from './names.js'
import { Packs } from './packs.js'
import {
  type FileRecord,
  type FileRow,
  type FileState,
  joinColumns,
  readFileState,
  readFileStates,
  splitColumns,
  toFile,
} from './records.js'
import type { CatalogFormat } from './schema.js'
import { checkTables, createTables } from './schema.js'
import { Shelved } from './shelved.js'
import { SqliteDriver } from './sqlite.js'
import { Tokens } from './tokens.js'
import { Unexplained } from './unexplained.js'

const BATCH = 256

export interface CatalogOptions {
  /** A file's path, or a PostgreSQL URL. */
  readonly location: string
  readonly vaultId: string
  /** The vault's id and shape, which the catalog must agree with. */
  readonly identity: string
  /** Makes the catalog if there is none, and accepts one that is not ready. */
  readonly create?: boolean
}

export function isPostgresUrl(location: string): boolean {
  return /^postgres(ql)?:\/\//i.test(location)
}

/** The owner's records. SQLite and PostgreSQL run the same statements. */
export class Catalog {
  readonly leases: Leases
  readonly history: History
  readonly tokens: Tokens
  readonly health: Health
  readonly unexplained: Unexplained
  readonly census: Census
  readonly bookmarks: Bookmarks
  readonly copied: Copied
  readonly packs: Packs
  readonly shelved: Shelved
  readonly driver: Database

  private constructor(driver: Database) {
    this.driver = driver
    this.leases = new Leases(driver)
    this.history = new History(driver, this.leases)
    this.tokens = new Tokens(driver)
    this.health = new Health(driver)
    this.unexplained = new Unexplained(driver)
    this.census = new Census(driver)
    this.bookmarks = new Bookmarks(driver)
    this.copied = new Copied(driver)
    this.packs = new Packs(driver)
    this.shelved = new Shelved(driver, this.leases)
  }

  static async open({ location, vaultId, identity, create = false }: CatalogOptions): Promise<Catalog> {
    const driver = isPostgresUrl(location)
      ? new (await import('./postgres.js')).PostgresDriver(location, vaultId, create)
      : new SqliteDriver(location, create)
    try {
      if (create) await createTables(driver, identity)
      return new Catalog(new Database(driver, await checkTables(driver, identity, !create)))
    } catch (error) {
      await driver.close()
      throw error
    }
  }

  get format(): CatalogFormat {
    return this.driver.format
  }

  close(): Promise<void> {
    return this.driver.close()
  }

  /** The error for a record that is not what the vault wrote. */
  damaged(problem: string, cause?: unknown): TallystickError {
    return catalogDamaged(this.driver, problem, cause)
  }

  async markReady(): Promise<void> {
    await this.driver.transaction('durable', (sql) => sql('UPDATE meta SET ready = 1'))
  }

  file(id: string): Promise<FileState | undefined> {
    return this.driver.transaction('read', (sql) => readFileState(sql, id))
  }

  files(ids: readonly string[]): Promise<FileState[]> {
    return this.driver.transaction('read', (sql) => readFileStates(sql, ids))
  }

  /** All that is recorded of some files, in packs or not. */
  named(files: readonly Named[]): Promise<NameState[]> {
    return this.driver.transaction('read', (sql) => readNames(sql, files, this.format === 2))
  }

  /** The live files with rows of their own whose names begin with `prefix`, in the order of their UTF-8 bytes. */
  async *list(prefix: string): AsyncGenerator<FileRecord> {
    const [first, end] = rangeOf(prefix)
    const select = `SELECT * FROM files WHERE name >= ? AND name < ? ORDER BY name LIMIT ${BATCH}`
    for (let from = first; ; ) {
      const rows = await this.driver.transaction('read', (sql) => sql<FileRow>(select, from, end))
      yield* rows.map(toFile)
      const last = rows.at(-1)?.name
      if (!last || rows.length < BATCH) return
      from = after(last)
    }
  }

  /** As `list`, in pages, for all files, and with each one's newest version. */
  heads(prefix: string): AsyncGenerator<(OwnHead | EntryRecord)[]> {
    return listHeads(this.driver, prefix)
  }

  /** Every file that ever existed, removed ones too, with the revisions that it retains. */
  async *states(): AsyncGenerator<FileState> {
    for (let last: string | undefined = ''; last !== undefined; ) {
      const from: string = last
      const states: FileState[] = await this.driver.transaction('read', async (sql) => {
        const ids = await sql<{ id: string }>(`SELECT id FROM files WHERE id > ? ORDER BY id LIMIT ${BATCH}`, from)
        const found = await readFileStates(
          sql,
          ids.map(({ id }) => id),
        )
        if (found.length < ids.length) throw this.damaged('its index of files is wrong')
        return found
      })
      yield* states
      last = states.at(-1)?.id
    }
  }

  async page(id: string): Promise<Uint8Array | undefined> {
    const [row] = await this.driver.transaction('read', (sql) =>
      sql<{ sealed: Uint8Array }>('SELECT sealed FROM pages WHERE id = ?', id),
    )
    return row?.sealed
  }

  async pageIds(): Promise<string[]> {
    const rows = await this.driver.transaction('read', (sql) => sql<{ id: string }>('SELECT id FROM pages'))
    return rows.map(({ id }) => id)
  }

  deletePages(ids: readonly string[]): Promise<void> {
    return this.driver.transaction('write', async (sql) => {
      for (const id of ids) await sql('DELETE FROM pages WHERE id = ?', id)
    })
  }

  /** The sealed list of stores, if it has changed since placement number `known`. */
  async placementAfter(known: number): Promise<{ placement: number; stores: Uint8Array } | undefined> {
    const [row] = await this.driver.transaction('read', (sql) =>
      sql<{ placement: number; stores: Uint8Array }>('SELECT placement, stores FROM meta WHERE placement > ?', known),
    )
    return row
  }

  /** Records a new list of stores, and that nothing is known to be whole on the `emptied` column. */
  place(placement: number, stores: Uint8Array, emptied?: number): Promise<void> {
    return this.driver.transaction('durable', async (sql) => {
      if ((await sql('SELECT 1 FROM meta WHERE placement >= ?', placement)).length > 0) {
        throw new TallystickError('CONFLICT', 'Another process replaced a store meanwhile. Run the command again.')
      }
      await sql('UPDATE meta SET placement = ?, stores = ?', placement, stores)
      if (emptied === undefined) return
      for (const { incomplete } of await sql<{ incomplete: string }>('SELECT DISTINCT incomplete FROM revisions')) {
        const more = joinColumns([...splitColumns(incomplete), emptied])
        await sql('UPDATE revisions SET incomplete = ? WHERE incomplete = ?', more, incomplete)
      }
    })
  }
}
