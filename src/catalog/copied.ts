import { addTable, hasAddition } from './additions.js'
import type { Driver } from './driver.js'
import { insertAll, overSet } from './sets.js'

/** Where the files came from that `copy` has written, so that a later copy may replace those and no others. */
export class Copied {
  readonly #driver: Driver

  constructor(driver: Driver) {
    this.#driver = driver
  }

  read(files: readonly string[]): Promise<Map<string, string>> {
    return this.#driver.transaction('read', async (sql) => {
      if (!(await hasAddition(this.#driver, sql, 'copied'))) return new Map()
      const rows = await overSet<{ file: string; origin: string }>(
        sql,
        'SELECT file, origin FROM copied WHERE file IN (SET)',
        files,
      )
      return new Map(rows.map(({ file, origin }) => [file, origin]))
    })
  }

  async write(rows: readonly (readonly [file: string, origin: string])[]): Promise<void> {
    if (rows.length === 0) return
    await this.#driver.transaction('write', async (sql) => {
      await addTable(this.#driver, sql, 'copied')
      await insertAll(sql, 'copied (file, origin)', rows, 'ON CONFLICT (file) DO UPDATE SET origin = excluded.origin')
    })
  }
}
