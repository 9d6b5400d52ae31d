import type { Driver, Sql } from './driver.js'

/**
 * Tables that a catalog gets only when it first has something to put in them. A program that does not know them reads
 * the rest of the catalog as before, so they need no new format.
 */
const ADDITIONS = {
  unexplained: '(name TEXT PRIMARY KEY)',
  unlisted: '(position BIGINT PRIMARY KEY)',
} as const

type Addition = keyof typeof ADDITIONS

export async function hasAddition(driver: Driver, sql: Sql, table: Addition): Promise<boolean> {
  return (await sql(driver.findTable, table)).length > 0
}

export async function addTable(sql: Sql, table: Addition): Promise<void> {
  await sql(`CREATE TABLE IF NOT EXISTS ${table} ${ADDITIONS[table]}`)
}
