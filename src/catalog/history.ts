import { at } from '../common/check.js'
import type { Committed } from './commits.js'
import { record, stalled, wasReplaced } from './commits.js'
import type { Database } from './database.js'
import type { Sql } from './driver.js'
import { catalogDamaged } from './driver.js'
import type { EntryRecord, Named, PackedRows, RemovalRecord } from './entries.js'
import { deleteRows, insertRows, readNames } from './entries.js'
import { holds, type Leases } from './leases.js'
import {
  BY_KEY,
  isPack,
  joinColumns,
  keyOf,
  type RevisionKey,
  type RevisionRecord,
  type RevisionRow,
  splitColumns,
  toRevision,
} from './records.js'
import { overSet } from './sets.js'
import { deleteTokens, insertTokens, readTokens, type TokenRecord } from './tokens.js'

export interface Commit extends Committed {
  readonly lease: string
  /** The file's serial when the writer read it; 0 for a new file. */
  readonly serial: number
  /** Versions below this one expire. */
  readonly oldest: number
  /** The file's name, also in a removal, if packs may hold earlier versions of it. */
  readonly packedAs?: string
  /** Tokens for the last of `revisions`: new ones, or those of another revision, amended. */
  readonly tokens?: { readonly record: TokenRecord; readonly amendedFrom?: RevisionKey }
  /** Whether the file keeps nothing that earlier audits looked at. */
  readonly startsAfresh?: boolean
  /** The number of the list of stores that the writer used. `replace` raises it. */
  readonly placement: number
}

/** What the stores hold of one file, as `recover` found it. */
export interface Restoration extends Committed, Pick<Commit, 'serial'> {
  readonly prunedVersion: number
  readonly prunedStamp: number
}

/** The rows that `recover` wants packs to have for a file, and those that it saw when it decided that. */
export interface Reindexing extends Named, PackedRows {
  readonly seen: PackedRows
}

/** Changes to the list of revisions: commits, what is known of their copies, and dropping the expired. */
export class History {
  readonly #driver: Database
  readonly #leases: Leases

  constructor(driver: Database, leases: Leases) {
    this.#driver = driver
    this.#leases = leases
  }

  /** The one transaction that makes a change happen. False, with nothing changed, if a store was replaced meanwhile. */
  commit(commit: Commit): Promise<boolean> {
    const { head, serial } = commit
    return this.#driver.transaction('durable', async (sql) => {
      if ((await serialOf(sql, head.id)) !== serial || !(await holds(sql, commit.lease))) throw stalled()
      if (await wasReplaced(sql, commit.placement)) return false
      if (commit.packedAs !== undefined) {
        const { entries, removal } = at(await readNames(sql, [{ id: head.id, name: commit.packedAs }], true), 0)
        await deleteRows(
          sql,
          entries.filter(({ version }) => version < commit.oldest),
          removal ? [removal] : [],
        )
      }
      const tokens = await takeTokens(sql, commit.tokens)
      const expire = 'UPDATE revisions SET expired = ? WHERE file = ? AND expired = 0'
      await sql(`${expire} AND version < ?`, serial + 1, head.id, commit.oldest)
      for (const { version } of commit.revisions) await sql(`${expire} AND version = ?`, serial + 1, head.id, version)
      await record(sql, commit, serial + 1)
      if (commit.startsAfresh) await sql("UPDATE files SET findings = '', audited_at = 0 WHERE id = ?", head.id)
      const last = commit.revisions.at(-1)
      if (tokens && last) await insertTokens(sql, last, tokens)
      return true
    })
  }

  /**
   * Makes each file's retained revisions exactly these, and drops its tokens, whose spent rounds may be forgotten. A group
   * in which some file has had a commit since it was read is left out, and gives false. `packed` has each
   * group's rows in packs.
   */
  restore(
    groups: readonly (readonly Restoration[])[],
    packed: readonly (readonly Reindexing[])[] = [],
  ): Promise<boolean[]> {
    return this.#driver.transaction('durable', async (sql) => {
      const restored: boolean[] = []
      const all = packed.flat()
      const now = await readNames(sql, all, true)
      const changed = new Set(all.filter(({ seen }, index) => !sameRows(seen, at(now, index))))
      for (const [index, files] of groups.entries()) {
        let unchanged = !packed[index]?.some((file) => changed.has(file))
        for (const { head, serial } of files) unchanged &&= (await serialOf(sql, head.id)) === serial
        if (unchanged) for (const file of files) await restoreFile(sql, file)
        restored.push(unchanged)
      }
      const moving = packed.flatMap((files, index) =>
        restored[index] ? files.filter((file) => !sameRows(file, file.seen)) : [],
      )
      // Rows that stay are left alone. One may be the last of a pack that another process has just written, and deleting
      // it would retire that pack.
      const going = moving.map((file) => rowsOnlyIn(file.seen, file))
      const coming = moving.map((file) => rowsOnlyIn(file, file.seen))
      await deleteRows(
        sql,
        going.flatMap(({ entries }) => entries),
        going.flatMap(({ removal }) => removal ?? []),
      )
      await insertRows(
        sql,
        coming.flatMap(({ entries }) => entries),
        coming.flatMap(({ removal }) => removal ?? []),
      )
      return restored
    })
  }

  /** Forgets revisions whose records are damaged. Unlike pruned ones, their manifests do not count as known. */
  discard(keys: readonly RevisionKey[]): Promise<void> {
    return this.#driver.transaction('durable', async (sql) => {
      for (const key of keys) await deleteRevision(sql, key)
    })
  }

  /** Records what writing a revision's objects achieved, and ends `lease` if one is given. */
  settle(
    key: RevisionKey,
    outcome: { published: boolean; lacking: readonly number[]; whole?: readonly number[]; lease?: string },
  ): Promise<void> {
    // If a power cut undoes `published` or `lacking`, the manifest is merely sent again. If it undid `whole`, a store
    // that was repaired would be blamed again, so only that case waits for the disk.
    return this.#driver.transaction(outcome.whole?.length ? 'durable' : 'write', async (sql) => {
      if (outcome.lease) await sql('DELETE FROM leases WHERE id = ?', outcome.lease)
      const [row] = await sql<RevisionRow>(`SELECT published, incomplete FROM revisions WHERE ${BY_KEY}`, ...keyOf(key))
      if (!row) return
      const still = splitColumns(row.incomplete).filter((column) => !outcome.whole?.includes(column))
      const values = [outcome.published ? 1 : row.published, joinColumns([...still, ...outcome.lacking])]
      await sql(`UPDATE revisions SET published = ?, incomplete = ? WHERE ${BY_KEY}`, ...values, ...keyOf(key))
    })
  }

  /** Up to `limit` retained revisions whose manifests are on too few stores, in files after `afterFile`. */
  async unpublished(afterFile: string, limit: number): Promise<RevisionRecord[]> {
    const rows = await this.#driver.transaction('read', (sql) =>
      sql<RevisionRow>(
        `SELECT * FROM revisions WHERE published = 0 AND expired = 0 AND file IN
           (SELECT file FROM revisions WHERE published = 0 AND expired = 0 AND file > ? ORDER BY file LIMIT ?)
         ORDER BY file`,
        afterFile,
        limit,
      ),
    )
    return rows.map(toRevision)
  }

  /** Every revision that has not been pruned, retained or not. */
  async *all(): AsyncGenerator<RevisionRecord> {
    for (let after: RevisionKey | undefined = { file: '', stamp: 0, generation: 0 }; after; ) {
      const values = keyOf(after)
      const rows: RevisionRow[] = await this.#driver.transaction('read', (sql) =>
        sql<RevisionRow>(
          `SELECT * FROM revisions WHERE (file, stamp, generation) > (?, ?, ?)
           ORDER BY file, stamp, generation LIMIT 256`,
          ...values,
        ),
      )
      yield* rows.map(toRevision)
      after = rows.at(-1)
    }
  }

  /** Whether a revision has not been pruned yet. */
  async has(key: RevisionKey): Promise<boolean> {
    const query = `SELECT 1 FROM revisions WHERE ${BY_KEY}`
    return (await this.#driver.transaction('read', (sql) => sql(query, ...keyOf(key)))).length > 0
  }

  /** Whether a manifest is one that this catalog issued, now or in the past. */
  knows(manifest: RevisionKey & { version: number }): Promise<boolean> {
    const { file, stamp, generation, version } = manifest
    return this.#driver.transaction('read', async (sql) => {
      const own = await sql<{ generation: number; expired: number }>(
        'SELECT generation, expired FROM revisions WHERE file = ? AND stamp = ?',
        file,
        stamp,
      )
      if (own.some((row) => generation <= row.generation)) return true
      // If the version is retained, a later generation means that it was compacted through another copy of the catalog.
      // Calling that known would let gc delete the compacted segments, which may be the only copy. If the version is no
      // longer retained, as when `recover` has passed over it, its generation does not matter and its age decides.
      if (own.some((row) => row.expired === 0)) return false
      const old = 'SELECT 1 FROM files WHERE id = ? AND pruned_version >= ? AND pruned_stamp >= ?'
      return (await sql(old, file, version, stamp)).length > 0
    })
  }

  /**
   * Drops the expired revisions that no reader holds. While a live file's manifests are unpublished its older revisions
   * stay, since they are what `recover` would find. A retired pack may have been superseded by any file or pack, so it
   * stays while any of those is unpublished, and so does a version that has moved into a pack. Says whether that has
   * kept one.
   */
  async prune(): Promise<boolean> {
    const unpublished = `SELECT 1 FROM revisions AS kept JOIN files ON files.id = kept.file
      WHERE kept.expired = 0 AND kept.published = 0 AND files.name IS NOT NULL`
    const hasSuccessor = `(EXISTS (SELECT 1 FROM revisions WHERE file = old.file AND expired = 0) AND NOT EXISTS
      (SELECT 1 FROM files JOIN entries ON entries.name = files.name WHERE id = old.file AND entries.version = old.version))`
    let waiting = false
    for (let more = true; more; ) {
      more = await this.#driver.transaction('durable', async (sql) => {
        await this.#leases.revokeLapsed(sql)
        const unsettled = (await sql(`${unpublished} LIMIT 1`)).length > 0 && this.#driver.format === 2
        const rows = await sql<RevisionRow>(
          `SELECT file, stamp, generation, version FROM revisions AS old WHERE expired > 0
             AND NOT EXISTS (SELECT 1 FROM leases WHERE file = old.file AND kind = 'read' AND turn < old.expired)
             AND NOT EXISTS (${unpublished} AND kept.file = old.file) ${unsettled ? `AND ${hasSuccessor}` : ''}
           ORDER BY expired LIMIT 256`,
        )
        await this.#dropPacks(
          sql,
          rows.filter(isPack).map(({ file }) => file),
        )
        for (const row of rows) {
          await deleteRevision(sql, row)
          await raiseFloor(sql, row.file, row.version, row.stamp)
        }
        const retired = `SELECT 1 FROM revisions AS old WHERE expired > 0 AND NOT ${hasSuccessor} LIMIT 1`
        waiting = unsettled && (await sql(retired)).length > 0
        return rows.length > 0
      })
    }
    return waiting
  }

  /** A pack is retired when a count reaches zero. Before its bytes go, the index itself is asked. */
  async #dropPacks(sql: Sql, ids: readonly string[]): Promise<void> {
    for (const table of ['entries', 'removals']) {
      if ((await overSet(sql, `SELECT 1 FROM ${table} WHERE pack IN (SET) LIMIT 1`, ids)).length === 0) continue
      throw catalogDamaged(this.#driver, 'a pack that is still in use has expired')
    }
    await overSet(sql, 'DELETE FROM packs WHERE id IN (SET)', ids)
    await overSet(sql, 'DELETE FROM contents WHERE pack IN (SET)', ids)
  }
}

function rowsOnlyIn({ entries, removal }: PackedRows, other: PackedRows): PackedRows {
  const isSame = (a: EntryRecord | RemovalRecord, b: EntryRecord | RemovalRecord | undefined): boolean =>
    a.pack === b?.pack && a.version === b.version && a.stamp === b.stamp
  return {
    entries: entries.filter((entry) => !other.entries.some((each) => isSame(entry, each))),
    removal: removal && !isSame(removal, other.removal) ? removal : undefined,
  }
}

function sameRows(a: PackedRows, b: PackedRows): boolean {
  const textOf = ({ entries, removal }: PackedRows): string =>
    [...entries, ...(removal ? [removal] : [])].map(({ pack, version, stamp }) => `${pack} ${version} ${stamp}`).join()
  return a.entries.length === b.entries.length && textOf(a) === textOf(b)
}

async function serialOf(sql: Sql, id: string): Promise<number> {
  return (await sql<{ serial: number }>('SELECT serial FROM files WHERE id = ?', id))[0]?.serial ?? 0
}

async function deleteRevision(sql: Sql, key: RevisionKey): Promise<void> {
  await sql(`DELETE FROM revisions WHERE ${BY_KEY}`, ...keyOf(key))
  await deleteTokens(sql, key)
}

async function restoreFile(sql: Sql, file: Restoration): Promise<void> {
  const { id } = file.head
  await sql('DELETE FROM tokens WHERE file = ?', id)
  await sql('UPDATE revisions SET expired = ? WHERE file = ? AND expired = 0', file.serial + 1, id)
  for (const revision of file.revisions) await deleteRevision(sql, revision)
  await record(sql, file, file.serial + 1)
  await raiseFloor(sql, id, file.prunedVersion, file.prunedStamp)
}

async function raiseFloor(sql: Sql, id: string, version: number, stamp: number): Promise<void> {
  await sql('UPDATE files SET pruned_version = ? WHERE id = ? AND pruned_version < ?', version, id, version)
  await sql('UPDATE files SET pruned_stamp = ? WHERE id = ? AND pruned_stamp < ?', stamp, id, stamp)
}

/**
 * The tokens to store with a commit. Amended ones are taken away from the old revision, since a round that two
 * revisions shared could be sent twice. Audits may have spent rounds during the edit, so the count is read again. If
 * one has replaced the whole set, the amended copy is dropped.
 */
async function takeTokens(sql: Sql, tokens: Commit['tokens']): Promise<TokenRecord | undefined> {
  if (!tokens?.amendedFrom) return tokens?.record
  const current = await readTokens(sql, tokens.amendedFrom)
  if (current?.id !== tokens.record.id) return undefined
  await deleteTokens(sql, tokens.amendedFrom)
  return { ...tokens.record, spent: current.spent }
}
