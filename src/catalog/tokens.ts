import type { Driver, Sql } from './driver.js'
import { BY_KEY, keyOf, type RevisionKey } from './records.js'

/** A revision's set of tokens. Rounds are spent in order. */
export interface TokenRecord {
  /** Stays the same when the set is amended. */
  readonly id: string
  readonly rounds: number
  readonly spent: number
  readonly sealed: Uint8Array
}

export async function readTokens(sql: Sql, key: RevisionKey): Promise<TokenRecord | undefined> {
  return (await sql<TokenRecord>(`SELECT id, rounds, spent, sealed FROM tokens WHERE ${BY_KEY}`, ...keyOf(key)))[0]
}

export async function deleteTokens(sql: Sql, key: RevisionKey): Promise<void> {
  await sql(`DELETE FROM tokens WHERE ${BY_KEY}`, ...keyOf(key))
}

export async function insertTokens(sql: Sql, key: RevisionKey, tokens: TokenRecord): Promise<void> {
  await sql(
    'INSERT INTO tokens (file, stamp, generation, id, rounds, spent, sealed) VALUES (?, ?, ?, ?, ?, ?, ?)',
    ...[...keyOf(key), tokens.id, tokens.rounds, tokens.spent, tokens.sealed],
  )
}

export class Tokens {
  readonly #driver: Driver

  constructor(driver: Driver) {
    this.#driver = driver
  }

  read(key: RevisionKey): Promise<TokenRecord | undefined> {
    return this.#driver.transaction('read', (sql) => readTokens(sql, key))
  }

  /** Durably spends one round of each revision that has one left. In each result, `spent` is the round taken. */
  spend(keys: readonly RevisionKey[]): Promise<(TokenRecord | undefined)[]> {
    return this.#driver.transaction('durable', async (sql) => {
      const taken: (TokenRecord | undefined)[] = []
      for (const key of keys) {
        const tokens = await readTokens(sql, key)
        const left = tokens !== undefined && tokens.spent < tokens.rounds
        if (left) await sql(`UPDATE tokens SET spent = spent + 1 WHERE ${BY_KEY}`, ...keyOf(key))
        taken.push(left ? tokens : undefined)
      }
      return taken
    })
  }

  /** Durably gives a revision a new set, unless gc has dropped the revision. */
  replace(key: RevisionKey, tokens: TokenRecord): Promise<void> {
    return this.#driver.transaction('durable', async (sql) => {
      await deleteTokens(sql, key)
      const known = await sql(`SELECT 1 FROM revisions WHERE ${BY_KEY}`, ...keyOf(key))
      if (known.length > 0) await insertTokens(sql, key, tokens)
    })
  }
}
