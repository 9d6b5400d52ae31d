import { addTable, hasAddition } from './additions.js'
import type { Driver } from './driver.js'
import { setStandingLeases } from './leases.js'

export interface Unaccounted {
  /** Objects that were on the stores when the catalog was recovered, and that no manifest named. */
  readonly names: ReadonlySet<string>
  /** Columns that could not be listed then, and may hold more of those. */
  readonly unlisted: readonly number[]
}

/** What `recover` could not account for. It may be all that is left of some file, so gc keeps it. */
export class Unexplained {
  readonly #driver: Driver

  constructor(driver: Driver) {
    this.#driver = driver
  }

  read(): Promise<Unaccounted> {
    return this.#driver.transaction('read', async (sql) => {
      if (!(await hasAddition(this.#driver, sql, 'unexplained'))) return { names: new Set<string>(), unlisted: [] }
      const names = await sql<{ name: string }>('SELECT name FROM unexplained')
      const columns = await sql<{ position: number }>('SELECT position FROM unlisted')
      return { names: new Set(names.map(({ name }) => name)), unlisted: columns.map(({ position }) => position) }
    })
  }

  /** Adds and removes names, and columns that are still to be listed. */
  async change(change: {
    readonly add?: readonly string[]
    readonly remove?: readonly string[]
    readonly unlisted?: readonly number[]
    readonly listed?: readonly number[]
  }): Promise<void> {
    const { add = [], remove = [], unlisted = [], listed = [] } = change
    if (add.length + remove.length + unlisted.length + listed.length === 0) return
    await this.#driver.transaction('durable', async (sql) => {
      await addTable(this.#driver, sql, 'unexplained')
      await addTable(this.#driver, sql, 'unlisted')
      for (const name of add) await sql('INSERT INTO unexplained (name) VALUES (?) ON CONFLICT DO NOTHING', name)
      for (const name of remove) await sql('DELETE FROM unexplained WHERE name = ?', name)
      for (const column of unlisted)
        await sql('INSERT INTO unlisted (position) VALUES (?) ON CONFLICT DO NOTHING', column)
      for (const column of listed) await sql('DELETE FROM unlisted WHERE position = ?', column)
      const names = await sql<{ name: string }>('SELECT name FROM unexplained')
      await setStandingLeases(sql, new Set(names.flatMap(({ name }) => /[0-9a-f]{32}/.exec(name)?.[0] ?? [])))
    })
  }
}
