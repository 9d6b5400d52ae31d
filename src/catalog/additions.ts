import type { Driver, Sql } from './driver.js'

/**
 * Tables that a catalog gets only when it first has something to put in them. A program that does not know them reads
 * the rest of the catalog as before, so they need no new format. Each has its columns, and perhaps those of an index.
 */
const ADDITIONS = {
  unexplained: ['name TEXT PRIMARY KEY'],
  unlisted: ['position BIGINT PRIMARY KEY'],
  counted: [
    'file TEXT PRIMARY KEY, bucket BIGINT NOT NULL, serial BIGINT NOT NULL, live BIGINT NOT NULL',
    'bucket, live, serial',
  ],
  census: ['name BYTES NOT NULL, file TEXT NOT NULL, bytes BIGINT NOT NULL, PRIMARY KEY (name, file)', 'file'],
  cached: ['name TEXT PRIMARY KEY, owner TEXT NOT NULL, sealed BYTES NOT NULL', 'owner'],
  copied: ['file TEXT PRIMARY KEY, origin TEXT NOT NULL'],
  bookmarks: ['name TEXT PRIMARY KEY, value TEXT NOT NULL'],
} as const

type Addition = keyof typeof ADDITIONS

export async function hasAddition(driver: Driver, sql: Sql, table: Addition): Promise<boolean> {
  return (await sql(driver.findTable, table)).length > 0
}

export async function addTable(driver: Driver, sql: Sql, table: Addition): Promise<void> {
  if (await hasAddition(driver, sql, table)) return
  const [columns, indexed]: readonly [string, string?] = ADDITIONS[table]
  await sql(`CREATE TABLE ${table} (${columns.replace('BYTES', driver.bytesType)})`)
  if (indexed) await sql(`CREATE INDEX ${table}_index ON ${table} (${indexed})`)
}
