import { TallystickError } from '../common/errors.js'
import type { Driver, Sql } from './driver.js'
import { holds, type Leases } from './leases.js'
import {
  BY_KEY,
  type FileHead,
  joinColumns,
  keyOf,
  type PageRecord,
  type RevisionKey,
  type RevisionRecord,
  type RevisionRow,
  splitColumns,
  toRevision,
} from './records.js'
import { deleteTokens, insertTokens, readTokens, type TokenRecord } from './tokens.js'

export interface Commit {
  readonly lease: string
  /** The file's serial when the writer read it; 0 for a new file. */
  readonly serial: number
  readonly head: FileHead
  /** Versions below this one expire. */
  readonly oldest: number
  /** A new version, or new generations of retained ones. */
  readonly revisions: readonly RevisionRecord[]
  readonly pages: readonly PageRecord[]
  /** Tokens for the last of `revisions`: new ones, or those of another revision, amended. */
  readonly tokens?: { readonly record: TokenRecord; readonly amendedFrom?: RevisionKey }
  /** Whether the file keeps nothing that earlier audits looked at. */
  readonly startsAfresh?: boolean
  /** The number of the list of stores that the writer used. `replace` raises it. */
  readonly placement: number
}

/** What the stores hold of one file, as `recover` found it. */
export interface Restoration extends Pick<Commit, 'serial' | 'head' | 'revisions' | 'pages'> {
  readonly prunedVersion: number
  readonly prunedStamp: number
}

/** Changes to the list of revisions: commits, what is known of their copies, and dropping the expired. */
export class History {
  readonly #driver: Driver
  readonly #leases: Leases

  constructor(driver: Driver, leases: Leases) {
    this.#driver = driver
    this.#leases = leases
  }

  /** The one transaction that makes a change happen. False, with nothing changed, if a store was replaced meanwhile. */
  commit(commit: Commit): Promise<boolean> {
    const { head, serial } = commit
    return this.#driver.transaction('durable', async (sql) => {
      if ((await serialOf(sql, head.id)) !== serial || !(await holds(sql, commit.lease))) {
        const message = 'This write stalled for so long that others went ahead. Nothing was changed: try again.'
        throw new TallystickError('CONFLICT', message)
      }
      if ((await sql('SELECT 1 FROM meta WHERE placement > ?', commit.placement)).length > 0) return false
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
   * in which some file has had a commit since it was read is left out, and gives false.
   */
  restore(groups: readonly (readonly Restoration[])[]): Promise<boolean[]> {
    return this.#driver.transaction('durable', async (sql) => {
      const restored: boolean[] = []
      for (const files of groups) {
        let unchanged = true
        for (const { head, serial } of files) unchanged &&= (await serialOf(sql, head.id)) === serial
        if (unchanged) for (const file of files) await restoreFile(sql, file)
        restored.push(unchanged)
      }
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
   * stay, since they are what `recover` would find.
   */
  async prune(): Promise<void> {
    for (let more = true; more; ) {
      more = await this.#driver.transaction('durable', async (sql) => {
        await this.#leases.revokeLapsed(sql)
        const rows = await sql<RevisionRow>(
          `SELECT file, stamp, generation, version FROM revisions AS old WHERE expired > 0
             AND NOT EXISTS (SELECT 1 FROM leases WHERE file = old.file AND kind = 'read' AND turn < old.expired)
             AND NOT EXISTS (SELECT 1 FROM revisions AS kept JOIN files ON files.id = kept.file
               WHERE kept.file = old.file AND kept.expired = 0 AND kept.published = 0 AND files.name IS NOT NULL)
           ORDER BY expired LIMIT 256`,
        )
        for (const row of rows) {
          await deleteRevision(sql, row)
          await raiseFloor(sql, row.file, row.version, row.stamp)
        }
        return rows.length > 0
      })
    }
  }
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

async function record(sql: Sql, change: Pick<Commit, 'head' | 'revisions' | 'pages'>, serial: number): Promise<void> {
  const { head } = change
  await sql(
    `INSERT INTO files (id, name, version, stamp, size, serial) VALUES (?, ?, ?, ?, ?, ?)
     ON CONFLICT (id) DO UPDATE SET name = excluded.name, version = excluded.version, stamp = excluded.stamp,
       size = excluded.size, serial = excluded.serial`,
    ...[head.id, head.name === undefined ? null : Buffer.from(head.name), head.version, head.stamp, head.size, serial],
  )
  for (const revision of change.revisions) {
    await sql(
      `INSERT INTO revisions (file, stamp, generation, version, expired, published, incomplete, manifest)
       VALUES (?, ?, ?, ?, 0, ?, ?, ?)`,
      ...keyOf(revision),
      ...[revision.version, revision.published ? 1 : 0, joinColumns(revision.incomplete), revision.manifest],
    )
  }
  for (const { id, sealed } of change.pages) {
    await sql(
      'INSERT INTO pages (id, sealed) VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET sealed = excluded.sealed',
      id,
      sealed,
    )
  }
}
