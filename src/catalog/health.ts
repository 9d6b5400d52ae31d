import type { Driver } from './driver.js'
import { type Finding, IS_DAMAGED, joinFindings, splitFindings } from './records.js'

/** A store's history of audits. Times are milliseconds since 1970, or 0 for never. */
export interface StoreRecord {
  readonly location: string
  readonly audits: number
  readonly failures: number
  readonly auditedAt: number
  readonly failedAt: number
}

/** What one call learnt of one file. */
export interface Observation {
  readonly id: string
  /** The damage that it saw. */
  readonly findings: readonly Finding[]
  /** Columns with earlier findings, which it read in full and found whole. */
  readonly cleared?: readonly number[]
  /** Whether it was an audit that every store answered. Until there is one, the file stays due. */
  readonly audited: boolean
}

/** What audits, reads and edits have found. */
export class Health {
  readonly #driver: Driver

  constructor(driver: Driver) {
    this.#driver = driver
  }

  /** Findings are merged here, so that one which another call recorded meanwhile is not lost. */
  recordFiles(files: readonly Observation[]): Promise<void> {
    const changesFindings = files.some(({ findings, cleared = [] }) => findings.length + cleared.length > 0)
    return this.#driver.transaction(changesFindings ? 'durable' : 'write', async (sql) => {
      const live = 'WHERE id = ? AND name IS NOT NULL'
      for (const { id, findings, cleared = [], audited } of files) {
        if (audited) await sql(`UPDATE files SET audited_at = ${this.#driver.now} ${live}`, id)
        if (findings.length + cleared.length === 0) continue
        const [row] = await sql<{ findings: string }>(`SELECT findings FROM files ${live}`, id)
        const superseded = [...cleared, ...findings.map(({ column }) => column)]
        const kept = splitFindings(row?.findings ?? '').filter(({ column }) => !superseded.includes(column))
        await sql(`UPDATE files SET findings = ? ${live}`, joinFindings([...findings, ...kept]), id)
      }
    })
  }

  /** Whether some live file has findings, or lacks objects on a store that missed a write. */
  async knowsOfDamage(): Promise<boolean> {
    const query = `SELECT 1 FROM files WHERE ${IS_DAMAGED} LIMIT 1`
    return (await this.#driver.transaction('read', (sql) => sql(query))).length > 0
  }

  /** The files that `knowsOfDamage` is about. Removed files whose records some store lacks are among them. */
  async damagedFiles(): Promise<string[]> {
    const query = `SELECT id FROM files WHERE findings <> ''
      UNION SELECT file FROM revisions WHERE incomplete <> '' AND expired = 0`
    return (await this.#driver.transaction('read', (sql) => sql<{ id: string }>(query))).map(({ id }) => id)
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
