import { codeOf } from '../common/errors.js'
import type { Driver, Mode, Sql, Value } from './driver.js'
import { type CatalogFormat, upgradeTables } from './schema.js'

const renamed = new Map<string, string>()

function inFormat2(sql: Sql): Sql {
  return <Row>(text: string, ...values: Value[]) => {
    let own = renamed.get(text)
    if (own === undefined) {
      own = text.replace(/\b(files|revisions)\b/g, '$1_2')
      if (renamed.size < 1000) renamed.set(text, own)
    }
    return sql<Row>(own, ...values)
  }
}

/** A catalog's database in either format. Statements say `files` and `revisions`, whatever those are called. */
export class Database implements Driver {
  readonly #driver: Driver
  /** It changes if another process upgrades the vault, at the latest in the first transaction that reads `files`. */
  format: CatalogFormat

  constructor(driver: Driver, format: CatalogFormat) {
    this.#driver = driver
    this.format = format
  }

  get label(): string {
    return this.#driver.label
  }

  get bytesType(): string {
    return this.#driver.bytesType
  }

  get now(): string {
    return this.#driver.now
  }

  get findTable(): string {
    return this.#driver.findTable
  }

  get clustered(): string {
    return this.#driver.clustered
  }

  refusal(message: string): string {
    return this.#driver.refusal(message)
  }

  async transaction<T>(mode: Mode, work: (sql: Sql) => Promise<T>): Promise<T> {
    if (this.format === 2) return this.#driver.transaction(mode, (sql) => work(inFormat2(sql)))
    try {
      return await this.#driver.transaction(mode, work)
    } catch (error) {
      const mayBeUpgraded = codeOf(error)?.startsWith('CATALOG_') && (await this.refresh().catch(() => 1)) === 2
      if (mayBeUpgraded) return this.transaction(mode, work)
      throw error
    }
  }

  /** Looks whether another process has upgraded the vault. */
  async refresh(): Promise<CatalogFormat> {
    if (this.format === 2) return 2
    const upgraded = await this.#driver.transaction('read', (sql) => sql('SELECT 1 FROM meta WHERE format = 2'))
    if (upgraded.length > 0) this.format = 2
    return this.format
  }

  async upgrade(): Promise<void> {
    await upgradeTables(this.#driver)
    this.format = 2
  }

  requireRoom(): void {
    this.#driver.requireRoom?.()
  }

  checkIntegrity(): Promise<void> {
    return this.#driver.checkIntegrity()
  }

  close(): Promise<void> {
    return this.#driver.close()
  }
}
