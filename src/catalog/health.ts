import type { Driver } from './driver.js'
import { type Finding, joinFindings } from './records.js'

/** A store's history of audits. Times are milliseconds since 1970, or 0 for never. */
export interface StoreRecord {
  readonly location: string
  readonly audits: number
  readonly failures: number
  readonly auditedAt: number
  readonly failedAt: number
}

/** What audits have found. */
export class Health {
  readonly #driver: Driver

  constructor(driver: Driver) {
    this.#driver = driver
  }

  recordFiles(files: readonly { id: string; findings: readonly Finding[] }[]): Promise<void> {
    return this.#driver.transaction('write', async (sql) => {
      for (const { id, findings } of files) {
        const update = `UPDATE files SET audited_at = ${this.#driver.now}, findings = ? WHERE id = ? AND name IS NOT NULL`
        await sql(update, joinFindings(findings), id)
      }
    })
  }

  recordStores(stores: readonly { location: string; ok: boolean }[]): Promise<void> {
    const { now } = this.#driver
    return this.#driver.transaction('write', async (sql) => {
      for (const { location, ok } of stores) {
        await sql(
          `INSERT INTO stores (location, audits, failures, audited_at, failed_at) VALUES (?, 0, 0, 0, 0)
           ON CONFLICT (location) DO NOTHING`,
          location,
        )
        const failure = ok ? '' : `, failures = failures + 1, failed_at = ${now}`
        await sql(`UPDATE stores SET audits = audits + 1, audited_at = ${now}${failure} WHERE location = ?`, location)
      }
    })
  }

  stores(): Promise<StoreRecord[]> {
    return this.#driver.transaction('read', (sql) =>
      sql<StoreRecord>(
        'SELECT location, audits, failures, audited_at AS "auditedAt", failed_at AS "failedAt" FROM stores',
      ),
    )
  }

  /** When the live file that has waited longest was last audited; `undefined` if there is no file. */
  async oldestAudit(): Promise<number | undefined> {
    const [row] = await this.#driver.transaction('read', (sql) =>
      sql<{ audited_at: number }>('SELECT audited_at FROM files WHERE name IS NOT NULL ORDER BY audited_at LIMIT 1'),
    )
    return row?.audited_at
  }
}
