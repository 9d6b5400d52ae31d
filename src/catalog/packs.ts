import { TallystickError } from '../common/errors.js'
import { type Committed, record, stalled, wasReplaced } from './commits.js'
import type { Database } from './database.js'
import type { Sql } from './driver.js'
import {
  deleteRows,
  type EntryRecord,
  type EntryRow,
  insertRows,
  type Named,
  type NameState,
  type RemovalRecord,
  readEntries,
  readNames,
  readRemovals,
  retire,
  toEntry,
} from './entries.js'
import { holds } from './leases.js'
import { after, rangeOf } from './names.js'

const PAGE_ROWS = 4096

/** A pack that is retained. */
export interface PackRecord {
  readonly id: string
  /** The bytes in its rows. */
  readonly size: number
  readonly contentsBytes: number
  /** The entries and removals that were put in it, and those of them that still count. */
  readonly total: number
  readonly live: number
  /** False if it holds only the removals of one batch. */
  readonly hasEntries: boolean
  /** False while `recover` has yet to say which of its entries count. */
  readonly indexed: boolean
}

/** What one batch changes. */
export interface BatchChange {
  readonly pack: Committed
  readonly entries: readonly EntryRecord[]
  readonly removals: readonly RemovalRecord[]
  /** The rows that these take the place of. */
  readonly oldEntries: readonly EntryRecord[]
  readonly oldRemovals: readonly RemovalRecord[]
  /** Files whose versions have all moved from rows of their own into the pack. */
  readonly absorbed?: readonly string[]
}

/** A file as a batch finds it, with the leases of the writers that hold it or wait for it. */
export interface Contended extends NameState {
  readonly writers: readonly string[]
}

export interface BatchCommit {
  readonly lease: string
  readonly placement: number
  readonly files: readonly Named[]
  /** Whether it moves what other packs or files hold, and so must not run on an index that is incomplete. */
  readonly moving?: boolean
  /** Decides the batch from the files' states, inside the transaction. It may be called again. */
  readonly decide: (states: readonly Contended[]) => BatchChange | undefined
}

const NO_WRITERS: readonly string[] = []

async function readContended(sql: Sql, files: readonly Named[]): Promise<Contended[]> {
  const writers = new Map<string, string[]>()
  for (const { id, file } of await sql<{ id: string; file: string }>(
    "SELECT id, file FROM leases WHERE kind = 'write'",
  )) {
    if (!writers.get(file)?.push(id)) writers.set(file, [id])
  }
  const states = await readNames(sql, files, true)
  return states.map(({ id, name, own, entries, removal }) => ({
    id,
    name,
    own,
    entries,
    removal,
    writers: writers.get(id) ?? NO_WRITERS,
  }))
}

export function halfRecovered(): TallystickError {
  const message =
    'A recovery is running or was interrupted, so nothing was removed. Run "tallystick recover --key KEY STORE..." again.'
  return new TallystickError('CATALOG_STALE', message)
}

/** The packs of a vault in format 2. In format 1 there are none. */
export class Packs {
  readonly #driver: Database

  constructor(driver: Database) {
    this.#driver = driver
  }

  /** The states that a batch would find now. */
  peek(files: readonly Named[]): Promise<Contended[]> {
    return this.#driver.transaction('read', (sql) => readContended(sql, files))
  }

  /** The one transaction that makes a batch happen. False, with nothing changed, if a store was replaced meanwhile. */
  commit({ lease, placement, files, moving, decide }: BatchCommit): Promise<boolean> {
    return this.#driver.transaction('durable', async (sql) => {
      if (!(await holds(sql, lease))) throw stalled()
      if (await wasReplaced(sql, placement)) return false
      if (moving && (await sql('SELECT 1 FROM packs WHERE indexed_all = 0 LIMIT 1')).length > 0) throw halfRecovered()
      const change = decide(await readContended(sql, files))
      if (!change) return true
      const { pack, entries, removals } = change
      await record(sql, pack, 1)
      await deleteRows(sql, change.oldEntries, change.oldRemovals)
      await insertRows(sql, entries, removals)
      await sql(
        'UPDATE packs SET live = ?, indexed_all = 1 WHERE id = ?',
        entries.length + removals.length,
        pack.head.id,
      )
      for (const id of change.absorbed ?? []) await retire(sql, id)
      return true
    })
  }

  /** The retained packs, oldest first. */
  async all(): Promise<PackRecord[]> {
    if ((await this.#driver.refresh()) === 1) return []
    const rows = await this.#driver.transaction('read', (sql) =>
      sql<{
        id: string
        size: number
        total: number
        live: number
        bytes: number
        name: Uint8Array | null
        indexed_all: number
      }>(
        `SELECT packs.*, size, name, (SELECT LENGTH(sealed) FROM contents WHERE pack = packs.id) AS bytes
         FROM packs JOIN files ON files.id = packs.id
         WHERE EXISTS (SELECT 1 FROM revisions WHERE file = packs.id AND expired = 0) ORDER BY stamp, packs.id`,
      ),
    )
    return rows.map(({ id, size, total, live, bytes, name, indexed_all }) => {
      return { id, size, contentsBytes: bytes, total, live, hasEntries: name !== null, indexed: indexed_all === 1 }
    })
  }

  async contents(pack: string): Promise<Uint8Array | undefined> {
    const select = 'SELECT sealed FROM contents WHERE pack = ?'
    return (await this.#driver.transaction('read', (sql) => sql<{ sealed: Uint8Array }>(select, pack)))[0]?.sealed
  }

  /** The rows that count, among those of some names and some removed files, in one pack. */
  rowsIn(
    pack: string,
    names: readonly string[],
    removed: readonly string[],
  ): Promise<{ entries: EntryRecord[]; removals: RemovalRecord[] }> {
    return this.#driver.transaction('read', async (sql) => ({
      entries: [...(await readEntries(sql, names)).values()].flat().filter((row) => row.pack === pack),
      removals: [...(await readRemovals(sql, removed)).values()].filter((row) => row.pack === pack),
    }))
  }

  /** The packs that hold versions of files whose names begin with `prefix`, and how many each holds. */
  async under(prefix: string): Promise<Map<string, number>> {
    if ((await this.#driver.refresh()) === 1) return new Map()
    const select = 'SELECT pack, COUNT(*) AS count FROM entries WHERE name >= ? AND name < ? GROUP BY pack'
    const rows = await this.#driver.transaction('read', (sql) =>
      sql<{ pack: string; count: number }>(select, ...rangeOf(prefix)),
    )
    return new Map(rows.map(({ pack, count }) => [pack, count]))
  }

  /** Deletes the entries that fail a test, or whose pack is not retained. Packs must be marked as not indexed. */
  async discard(isSound: (entry: EntryRecord) => boolean): Promise<void> {
    for (let from: Uint8Array | undefined = new Uint8Array(); from; ) {
      const start: Uint8Array = from
      from = await this.#driver.transaction('write', async (sql) => {
        const names = `SELECT name FROM entries WHERE name >= ? ORDER BY name LIMIT ${PAGE_ROWS}`
        const rows = await sql<EntryRow & { retained: number | null }>(
          `SELECT *, (SELECT 1 FROM revisions WHERE file = entries.pack AND expired = 0) AS retained
           FROM entries WHERE name IN (${names}) ORDER BY name`,
          start,
        )
        for (const row of rows) {
          if (row.retained && isSound(toEntry(row))) continue
          await sql('DELETE FROM entries WHERE name = ? AND version = ?', row.name, row.version)
        }
        const last = rows.at(-1)
        return last && after(last.name)
      })
    }
    await this.#driver.transaction('write', (sql) =>
      sql('DELETE FROM removals WHERE NOT EXISTS (SELECT 1 FROM revisions WHERE file = removals.pack AND expired = 0)'),
    )
  }

  /** Ends a recovery: counts each pack's rows again, and retires those that have none. */
  finishIndex(): Promise<void> {
    return this.#driver.transaction('durable', async (sql) => {
      await sql('UPDATE packs SET live = 0, indexed_all = 1')
      for (const table of ['entries', 'removals']) {
        for (const { pack, count } of await sql<{ pack: string; count: number }>(
          `SELECT pack, COUNT(*) AS count FROM ${table} GROUP BY pack`,
        )) {
          await sql('UPDATE packs SET live = live + ? WHERE id = ?', count, pack)
        }
      }
      const empty =
        'SELECT id FROM packs WHERE live = 0 AND EXISTS (SELECT 1 FROM revisions WHERE file = packs.id AND expired = 0)'
      for (const { id } of await sql<{ id: string }>(empty)) await retire(sql, id)
    })
  }
}
