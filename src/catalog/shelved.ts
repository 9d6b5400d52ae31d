// Snapshots are kept as hidden files. Each pack of chunks has rows of its own, and each snapshot's record is packed.
import { addTable, hasAddition } from './additions.js'
import type { Database } from './database.js'
import type { Sql } from './driver.js'
import { retire } from './entries.js'
import type { Leases } from './leases.js'
import { decodeName, encodeName, hiddenName, rangeOf } from './names.js'
import type { FileState } from './records.js'
import { overSet } from './sets.js'

export const CHUNK_PACKS: string = hiddenName('chunks/')
export const SNAPSHOTS: string = hiddenName('snapshot/')
/** The `file` of the lease that a backup or a restore holds. */
export const SNAPSHOT_WORK = 'snapshots'

/**
 * The one version of a pack of chunks, which no other file reaches. Nothing on the stores says that such a pack was
 * erased, so a manifest that is left behind and has rotted must be known by its name from that of a lost file.
 */
export const CHUNK_PACK_VERSION: number = 2 ** 40

export function isChunkPack({ name }: { readonly name: string | undefined }): boolean {
  return name?.startsWith(CHUNK_PACKS) === true
}

/**
 * A pack of chunks that is set aside has no name in the catalog, so audits and repairs pass over it. It keeps its
 * revision and its size, so it can be read, and it stays on the stores until gc retires it.
 */
export function isSetAside({ name, version, revisions }: FileState): boolean {
  return name === undefined && version === CHUNK_PACK_VERSION && revisions.length > 0
}

async function snapshotIds(sql: Sql): Promise<string[]> {
  const rows = await sql<{ name: Uint8Array }>(
    'SELECT name FROM entries WHERE name >= ? AND name < ?',
    ...rangeOf(SNAPSHOTS),
  )
  return rows.map(({ name }) => decodeName(name).slice(SNAPSHOTS.length))
}

/** What gc or `recover` has decided, and what that rests on. */
export interface Pruning {
  readonly going: readonly string[]
  /** The packs that hold all that the snapshots need. */
  readonly staying: readonly string[]
  readonly snapshots: readonly string[]
}

export class Shelved {
  readonly #driver: Database
  readonly #leases: Leases

  constructor(driver: Database, leases: Leases) {
    this.#driver = driver
    this.#leases = leases
  }

  async snapshotIds(): Promise<string[]> {
    return (await this.#driver.refresh()) === 1 ? [] : this.#driver.transaction('read', snapshotIds)
  }

  /** The packs of chunks, with those that are set aside. */
  async packIds(): Promise<string[]> {
    const query = `SELECT id FROM files WHERE name >= ? AND name < ?
      UNION ALL SELECT id FROM files WHERE name IS NULL AND version = ? AND size > 0`
    const values = [...rangeOf(CHUNK_PACKS), CHUNK_PACK_VERSION]
    return (await this.#driver.transaction('read', (sql) => sql<{ id: string }>(query, ...values))).map(({ id }) => id)
  }

  /** Whether a backup or a restore is running. */
  isBusy(): Promise<boolean> {
    return this.#driver.transaction('write', (sql) => this.#isBusy(sql))
  }

  /**
   * Retires packs, unless that could take a chunk that is needed: a backup is running or has made a snapshot since the
   * decision, or another gc has retired a pack that this one counts on. Says whether it did.
   */
  prune(pruning: Pruning): Promise<boolean> {
    return this.#unlessNeeded(pruning, retire)
  }

  /** As `prune`, but the packs are only set aside. */
  setAside(pruning: Pruning): Promise<boolean> {
    const update = 'UPDATE files SET name = NULL, serial = serial + 1 WHERE id = ?'
    return this.#unlessNeeded(pruning, (sql, id) => sql(update, id))
  }

  /** Gives a pack its name again, unless it has been retired since it was set aside. */
  async takeBack(id: string, name: string): Promise<void> {
    const update = 'UPDATE files SET name = ?, serial = serial + 1 WHERE id = ? AND size > 0'
    await this.#driver.transaction('durable', (sql) => sql(update, encodeName(name), id))
  }

  /** Copies of things that are on the stores, by name. */
  cached(names: readonly string[]): Promise<Map<string, Uint8Array>> {
    return this.#driver.transaction('read', async (sql) => {
      if (!(await hasAddition(this.#driver, sql, 'cached'))) return new Map()
      const rows = await overSet<{ name: string; sealed: Uint8Array }>(
        sql,
        'SELECT name, sealed FROM cached WHERE name IN (SET)',
        names,
      )
      return new Map(rows.map(({ name, sealed }) => [name, sealed]))
    })
  }

  /** `owner` is the pack or the snapshot that it is a part of. */
  cache(owner: string, name: string, sealed: Uint8Array): Promise<void> {
    return this.#driver.transaction('write', async (sql) => {
      await addTable(this.#driver, sql, 'cached')
      const insert = 'INSERT INTO cached (name, owner, sealed) VALUES (?, ?, ?)'
      await sql(`${insert} ON CONFLICT (name) DO UPDATE SET sealed = excluded.sealed`, name, owner, sealed)
    })
  }

  /** Drops the copies of all other owners. */
  keepCached(owners: ReadonlySet<string>): Promise<void> {
    return this.#driver.transaction('write', async (sql) => {
      if (!(await hasAddition(this.#driver, sql, 'cached'))) return
      const all = (await sql<{ owner: string }>('SELECT DISTINCT owner FROM cached')).map(({ owner }) => owner)
      await overSet(
        sql,
        'DELETE FROM cached WHERE owner IN (SET)',
        all.filter((owner) => !owners.has(owner)),
      )
    })
  }

  #unlessNeeded(pruning: Pruning, act: (sql: Sql, id: string) => Promise<unknown>): Promise<boolean> {
    const { going, staying, snapshots } = pruning
    return this.#driver.transaction('durable', async (sql) => {
      const known = new Set(snapshots)
      if ((await this.#isBusy(sql)) || (await snapshotIds(sql)).some((id) => !known.has(id))) return false
      const packs = 'SELECT id FROM files WHERE id IN (SET) AND'
      if ((await overSet(sql, `${packs} name IS NOT NULL`, staying)).length < staying.length) return false
      for (const { id } of await overSet<{ id: string }>(sql, `${packs} size > 0`, going)) await act(sql, id)
      return true
    })
  }

  async #isBusy(sql: Sql): Promise<boolean> {
    await this.#leases.revokeLapsed(sql)
    return (await sql('SELECT 1 FROM leases WHERE file = ? LIMIT 1', SNAPSHOT_WORK)).length > 0
  }
}
