import { view } from '../common/codec.js'
import { addTable, hasAddition } from './additions.js'
import type { Driver, Sql } from './driver.js'
import { type FileState, readFileStates } from './records.js'
import { insertAll, overSet } from './sets.js'

const PAGE_FILES = 512
/** Files are grouped by this many digits of their ids, so that drawing rows need not read every file's count. */
const BUCKET_DIGITS = 3

/** An object that every store should have. */
export interface Expected {
  readonly name: string
  readonly bytes: number
  readonly file: string
}

/** What one state of a file keeps on each store. */
export interface Count {
  readonly rows: number
  readonly objects: readonly Omit<Expected, 'file'>[]
}

/** The live row of a file that has `rank` others before it. */
export interface Drawn {
  readonly file: string
  readonly rank: number
}

export interface Draw {
  /** The rows that were drawn from. */
  readonly rows: number
  readonly drawn: readonly Drawn[]
}

/** Ascending, different ranks below `rows`. */
export type ChooseRanks = (rows: number) => number[]

interface Weighted {
  readonly live: number
}

/** Finds each ascending rank's item, and its rank within that item. */
function locate<Item extends Weighted>(items: readonly Item[], ranks: readonly number[]): Map<Item, number[]> {
  const found = new Map<Item, number[]>()
  let [start, next] = [0, 0]
  for (const item of items) {
    const first = next
    while ((ranks[next] ?? Infinity) < start + item.live) next++
    if (next > first)
      found.set(
        item,
        ranks.slice(first, next).map((rank) => rank - start),
      )
    start += item.live
  }
  return found
}

function drawFrom(files: readonly ({ file: string } & Weighted)[], ranks: readonly number[]): Drawn[] {
  return [...locate(files, ranks)].flatMap(([{ file }, within]) => within.map((rank) => ({ file, rank })))
}

function totalOf(items: readonly Weighted[]): number {
  return items.reduce((sum, { live }) => sum + live, 0)
}

function toExpected(row: { name: Uint8Array; bytes: number; file: string }): Expected {
  return { ...row, name: view(row.name).toString('latin1') }
}

/**
 * An index of each file's live rows and objects, so that a quick audit opens only the manifests that it samples. It is
 * derived from the manifests, and only says where to look: no store is blamed on its word alone.
 */
export class Census {
  readonly #driver: Driver

  constructor(driver: Driver) {
    this.#driver = driver
  }

  /** Counts the files that have changed since they were last counted, whichever program changed them. */
  async refresh(count: (file: FileState) => Promise<Count>): Promise<void> {
    const driver = this.#driver
    if (await driver.transaction('read', (sql) => this.#isCurrent(sql))) return
    await driver.transaction('write', async (sql) => {
      for (const table of ['counted', 'census'] as const) await addTable(driver, sql, table)
    })
    const changed = `SELECT id FROM files WHERE id > ? AND
      NOT EXISTS (SELECT 1 FROM counted WHERE file = files.id AND serial = files.serial) ORDER BY id LIMIT ${PAGE_FILES}`
    for (let after: string | undefined = ''; after !== undefined; ) {
      const from: string = after
      const states: FileState[] = await driver.transaction('read', async (sql) =>
        readFileStates(
          sql,
          (await sql<{ id: string }>(changed, from)).map(({ id }) => id),
        ),
      )
      const counts: (FileState & Count)[] = []
      for (const state of states) counts.push({ ...state, ...(await count(state)) })
      await driver.transaction('write', (sql) => this.#record(sql, counts))
      await new Promise(setImmediate)
      after = states.length < PAGE_FILES ? undefined : states.at(-1)?.id
    }
  }

  /** Draws from the live rows of some files, or of all. `partly` has the rows to count of those that are only partly meant. */
  draw(
    files: readonly string[] | undefined,
    choose: ChooseRanks,
    partly?: ReadonlyMap<string, { readonly length: number }>,
  ): Promise<Draw> {
    return this.#driver.transaction('read', async (sql) => {
      if (files) {
        const counts = await overSet<{ file: string; live: number }>(
          sql,
          'SELECT file, live FROM counted WHERE file IN (SET)',
          files,
        )
        for (const count of counts) count.live = partly?.get(count.file)?.length ?? count.live
        return { rows: totalOf(counts), drawn: drawFrom(counts, choose(totalOf(counts))) }
      }
      const buckets = await sql<{ bucket: number; live: number }>(
        'SELECT bucket, CAST(SUM(live) AS BIGINT) AS live FROM counted GROUP BY bucket ORDER BY bucket',
      )
      const rows = totalOf(buckets)
      const hit = [...locate(buckets, choose(rows))]
      const members = new Map(hit.map(([{ bucket }]): [number, { file: string; live: number }[]] => [bucket, []]))
      const inBuckets = 'SELECT bucket, file, live FROM counted WHERE bucket IN (SET)'
      for (const row of await overSet<{ bucket: number; file: string; live: number }>(sql, inBuckets, [
        ...members.keys(),
      ])) {
        members.get(row.bucket)?.push(row)
      }
      return { rows, drawn: hit.flatMap(([{ bucket }, ranks]) => drawFrom(members.get(bucket) ?? [], ranks)) }
    })
  }

  /** Up to `limit` objects in the order of their names, from the first that is not below `from`, and the name before. */
  objectsFrom(from: string, limit: number): Promise<{ before: string; objects: Expected[] }> {
    return this.#driver.transaction('read', async (sql) => {
      const start = Buffer.from(from)
      const select = 'SELECT name, bytes, file FROM census'
      const [before] = (await sql<never>(`${select} WHERE name < ? ORDER BY name DESC LIMIT 1`, start)).map(toExpected)
      const objects = await sql<never>(`${select} WHERE name >= ? ORDER BY name LIMIT ?`, start, limit)
      return { before: before?.name ?? '', objects: objects.map(toExpected) }
    })
  }

  /** The objects of some files, in the order of their names. */
  async objectsOf(files: readonly string[]): Promise<Expected[]> {
    const rows = await this.#driver.transaction('read', (sql) =>
      overSet(sql, 'SELECT name, bytes, file FROM census WHERE file IN (SET)', files),
    )
    return rows.map(toExpected).sort((a, b) => (a.name < b.name ? -1 : Number(a.name > b.name)))
  }

  /** A file's serial only rises, so the two sums are equal only if every file was counted at its present one. */
  async #isCurrent(sql: Sql): Promise<boolean> {
    if (!(await hasAddition(this.#driver, sql, 'counted'))) return false
    const sumIn = (table: string): string => `(SELECT COALESCE(SUM(serial), 0) FROM ${table})`
    return (await sql(`SELECT 1 WHERE ${sumIn('files')} = ${sumIn('counted')}`)).length > 0
  }

  async #record(sql: Sql, counts: readonly (FileState & Count)[]): Promise<void> {
    const ids = counts.map(({ id }) => id)
    for (const table of ['counted', 'census']) await overSet(sql, `DELETE FROM ${table} WHERE file IN (SET)`, ids)
    const bucketOf = (id: string): number => Number.parseInt(id.slice(0, BUCKET_DIGITS), 16)
    await insertAll(
      sql,
      'counted (file, bucket, serial, live)',
      counts.map(({ id, serial, rows }) => [id, bucketOf(id), serial, rows]),
    )
    const objects = counts.flatMap(({ id, objects }) =>
      objects.map(({ name, bytes }) => [Buffer.from(name), id, bytes]),
    )
    await insertAll(sql, 'census (name, file, bytes)', objects)
  }
}
