import { addTable, hasAddition } from './additions.js'
import type { Driver, Mode } from './driver.js'

/** Small values by name, such as where recurring work has got to. */
export class Bookmarks {
  readonly #driver: Driver

  constructor(driver: Driver) {
    this.#driver = driver
  }

  read(name: string): Promise<string | undefined> {
    return this.#driver.transaction('read', async (sql) => {
      if (!(await hasAddition(this.#driver, sql, 'bookmarks'))) return undefined
      return (await sql<{ value: string }>('SELECT value FROM bookmarks WHERE name = ?', name))[0]?.value
    })
  }

  write(name: string, value: string, mode: Mode = 'write'): Promise<void> {
    return this.#driver.transaction(mode, async (sql) => {
      await addTable(this.#driver, sql, 'bookmarks')
      const insert = 'INSERT INTO bookmarks (name, value) VALUES (?, ?)'
      await sql(`${insert} ON CONFLICT (name) DO UPDATE SET value = excluded.value`, name, value)
    })
  }

  /** The database's clock, which every machine that shares the catalog agrees on. */
  async now(): Promise<number> {
    const [clock] = await this.#driver.transaction('read', (sql) =>
      sql<{ now: number }>(`SELECT ${this.#driver.now} AS now`),
    )
    return clock?.now ?? 0
  }
}
