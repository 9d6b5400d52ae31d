// Statements over many rows at once, which spare PostgreSQL a round trip for each.
import { at } from '../common/check.js'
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

const statements = new Map<string, string[]>()

/** The text of a statement for `count` items. It is made once, since a long text is slow to build and to look up. */
function sized(key: string, count: number, make: () => string): string {
  const bySize = statements.get(key) ?? []
  statements.set(key, bySize)
  bySize[SIZES.indexOf(count)] ??= make()
  return at(bySize, SIZES.indexOf(count))
}

/** Runs a statement for all of `values`, which take the place of the word `(SET)` in it. `rest` are the parameters after those. */
export async function overSet<Row = never>(
  sql: Sql,
  text: string,
  values: readonly Value[],
  ...rest: Value[]
): Promise<Row[]> {
  const rows: Row[] = []
  for (const run of runsOf(values)) {
    for (const row of await sql<Row>(
      sized(text, run.length, () => text.replace('(SET)', marks(run.length))),
      ...run,
      ...rest,
    ))
      rows.push(row)
  }
  return rows
}

/** Inserts rows. `into` is the table and its columns, and `then` any clause that follows the values. */
export async function insertAll(sql: Sql, into: string, rows: readonly (readonly Value[])[], then = ''): Promise<void> {
  for (const run of runsOf(rows)) {
    const make = (): string =>
      `INSERT INTO ${into} VALUES ${Array(run.length)
        .fill(marks(at(run, 0).length))
        .join(', ')} ${then}`
    const values: Value[] = []
    for (const row of run) values.push(...row)
    await sql(sized(into + then, run.length, make), ...values)
  }
}
