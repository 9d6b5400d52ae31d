// Statements over many rows at once, which spare PostgreSQL a round trip for each.
import type { Sql, Value } from './driver.js'

/** A statement stays prepared, so they come in only these few sizes. */
const SIZES = [128, 32, 8, 2, 1]

function* runsOf<T>(items: readonly T[]): Generator<readonly T[]> {
  let done = 0
  for (const size of SIZES) for (; items.length - done >= size; done += size) yield items.slice(done, done + size)
}

function marks(count: number): string {
  return `(${'?, '.repeat(count - 1)}?)`
}

/** Runs a statement for all of `values`, which take the place of the word `(SET)` in it. Gives all the rows. */
export async function overSet<Row = never>(sql: Sql, text: string, values: readonly Value[]): Promise<Row[]> {
  const rows: Row[] = []
  for (const run of runsOf(values))
    for (const row of await sql<Row>(text.replace('(SET)', marks(run.length)), ...run)) rows.push(row)
  return rows
}

/** Inserts rows. `into` is the table and its columns, and `then` any clause that follows the values. */
export async function insertAll(sql: Sql, into: string, rows: readonly (readonly Value[])[], then = ''): Promise<void> {
  for (const run of runsOf(rows)) {
    const values = Array(run.length)
      .fill(marks(run[0]?.length ?? 0))
      .join(', ')
    await sql(`INSERT INTO ${into} VALUES ${values} ${then}`, ...run.flat())
  }
}
