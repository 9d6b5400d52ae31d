import { hasEnded, processName } from '../common/process.js'
import type { Driver, Sql } from './driver.js'
import type { Named, NameState } from './entries.js'
import { readNames } from './entries.js'
import { type FileState, IS_DAMAGED, readFileState, readFileStates } from './records.js'
import { insertAll } from './sets.js'

/** How long a lease outlives its last renewal. One whose process is known to have ended lapses at once. */
export const LEASE_MS = 30_000

/** The `file` of leases that no process holds, and that never lapse. */
const STANDING = 'unexplained'

const UNWATCHED = "NOT EXISTS (SELECT 1 FROM leases WHERE file = files.id AND kind = 'watch')"

/** A file's place in the order in which watchers take files. */
export interface Due {
  readonly id: string
  readonly auditedAt: number
}

/**
 * Leases tell other processes what is under way. Losing one never harms data: a writer's commit checks its lease.
 * - `write`: a place in a file's queue of writers. Its id is the write's, and gc spares that write's objects.
 * - `read`: gc keeps the revisions that the file retained when the lease was taken.
 * - `watch`: one watcher has taken the file's audit.
 */
export class Leases {
  readonly #driver: Driver

  constructor(driver: Driver) {
    this.#driver = driver
  }

  /** The files' states, which gc then keeps whole until the lease ends. */
  pin(id: string, files: readonly string[]): Promise<FileState[]> {
    return this.#driver.transaction('write', async (sql) => {
      const states = await readFileStates(sql, [...new Set(files)])
      await this.#insert(
        sql,
        id,
        'read',
        states.map((state) => [state.id, state.serial]),
      )
      return states
    })
  }

  /** The states of some names, and those of the packs that `choose` picks from them, which gc then keeps whole. */
  pinPacks(
    id: string,
    files: readonly Named[],
    choose: (states: NameState[]) => string[],
  ): Promise<[NameState[], FileState[]]> {
    return this.#driver.transaction('write', async (sql) => {
      const states = await readNames(sql, files, true)
      const packs = await readFileStates(sql, [...new Set(choose(states))])
      await this.#insert(
        sql,
        id,
        'read',
        packs.map((pack) => [pack.id, pack.serial]),
      )
      return [states, packs]
    })
  }

  /** Joins the file's queue of writers unless already in it. Gives the file's state if it is this writer's turn. */
  queue(id: string, file: string): Promise<{ state: FileState | undefined } | undefined> {
    return this.#driver.transaction('write', async (sql) => {
      const waiting = (): Promise<{ id: string; turn: number }[]> =>
        sql("SELECT id, turn FROM leases WHERE file = ? AND kind = 'write' ORDER BY turn", file)
      let queue = await waiting()
      if (queue.length > 0 && queue[0]?.id !== id) {
        await this.revokeLapsed(sql)
        queue = await waiting()
      }
      const joined = queue.some((lease) => lease.id === id)
      if (!joined) await this.#insert(sql, id, 'write', [[file, (queue.at(-1)?.turn ?? 0) + 1]])
      return (queue[0]?.id ?? id) === id ? { state: await readFileState(sql, file) } : undefined
    })
  }

  /** Takes up to `limit` files that nobody has audited for `ageMs` or is auditing, longest unchecked first. */
  claim(id: string, ageMs: number, limit: number, after: Due = { id: '', auditedAt: -1 }): Promise<Due[]> {
    const { now } = this.#driver
    return this.#claim(id, async (sql) => {
      // An audit in the future means that the clock was wrong then, or is now. Either way its age is unknown.
      await sql(`UPDATE files SET audited_at = 0 WHERE name IS NOT NULL AND audited_at > (SELECT ${now})`)
      // A file that never had an audit is due even if the clock is so far behind that nothing seems old.
      const [clock] = await sql<{ now: number }>(`SELECT ${now} AS now`)
      return sql<Due>(
        `SELECT id, audited_at AS "auditedAt" FROM files
         WHERE name IS NOT NULL AND (audited_at, id) > (?, ?) AND audited_at <= ? AND ${UNWATCHED}
         ORDER BY audited_at, id LIMIT ?`,
        ...[after.auditedAt, after.id, Math.max(0, Math.floor((clock?.now ?? 0) - ageMs)), limit],
      )
    })
  }

  /** Takes up to `limit` files that are known to need repair, in the order of their ids. */
  async claimDamaged(id: string, limit: number, afterId: string): Promise<string[]> {
    // The search may pass over every file, so it is not made under the lock that writers need.
    const damaged = await this.#driver.transaction('read', (sql) =>
      sql<{ id: string }>(`SELECT id FROM files WHERE id > ? AND ${IS_DAMAGED} ORDER BY id LIMIT ?`, afterId, limit),
    )
    const last = damaged.at(-1)
    if (!last) return []
    const taken = await this.#claim(id, async (sql) => {
      const free: { id: string }[] = []
      for (const file of damaged) {
        if ((await sql(`SELECT 1 FROM files WHERE id = ? AND ${UNWATCHED}`, file.id)).length > 0) free.push(file)
      }
      return free
    })
    return taken.length > 0 ? taken.map((file) => file.id) : this.claimDamaged(id, limit, last.id)
  }

  /** Lets others know of work that any number may do at once. */
  announce(id: string, work: string): Promise<void> {
    return this.#driver.transaction('write', (sql) => this.#insert(sql, id, 'read', [[work, 0]]))
  }

  /** Takes a job that is not one file's, unless another watcher has it. */
  async claimJob(id: string, job: string): Promise<boolean> {
    const free = async (sql: Sql): Promise<{ id: string }[]> =>
      (await sql('SELECT 1 FROM leases WHERE file = ?', job)).length > 0 ? [] : [{ id: job }]
    return (await this.#claim(id, free)).length > 0
  }

  /** Extends a lease. False if it has been revoked. */
  renew(id: string): Promise<boolean> {
    return this.#driver.transaction('write', async (sql) => {
      await sql(`UPDATE leases SET expires_at = ${this.#driver.now} + ${LEASE_MS} WHERE id = ?`, id)
      return holds(sql, id)
    })
  }

  async release(id: string): Promise<void> {
    await this.#driver.transaction('write', (sql) => sql('DELETE FROM leases WHERE id = ?', id))
  }

  /** The writes that may still commit. It is durable, so that a revoked writer cannot come back after a power cut. */
  runningWrites(): Promise<Set<string>> {
    return this.#driver.transaction('durable', async (sql) => {
      await this.revokeLapsed(sql)
      // A transaction that changes nothing is not flushed, and an earlier one may have done the revoking.
      await sql('UPDATE meta SET ready = ready')
      return new Set(
        (await sql<{ id: string }>(`SELECT id FROM leases WHERE kind = 'write' AND file <> '${STANDING}'`)).map(
          ({ id }) => id,
        ),
      )
    })
  }

  async revokeLapsed(sql: Sql): Promise<void> {
    const { now } = this.#driver
    await sql(`DELETE FROM leases WHERE expires_at < ${now}`)
    // A lease that was renewed while the clock was ahead expires too far in the future. A watcher's is deleted, which
    // at worst repeats an audit. A read or a write may still be running, so its lease gets the usual time to be
    // renewed.
    const ahead = `expires_at > ${now} + ${2 * LEASE_MS} AND file <> '${STANDING}'`
    await sql(`DELETE FROM leases WHERE kind = 'watch' AND ${ahead}`)
    await sql(`UPDATE leases SET expires_at = ${now} + ${LEASE_MS} WHERE ${ahead}`)
    for (const { holder } of await sql<{ holder: string }>('SELECT DISTINCT holder FROM leases')) {
      if (hasEnded(holder)) await sql('DELETE FROM leases WHERE holder = ?', holder)
    }
  }

  #claim<File extends { id: string }>(id: string, choose: (sql: Sql) => Promise<File[]>): Promise<File[]> {
    return this.#driver.transaction('write', async (sql) => {
      await this.revokeLapsed(sql)
      const files = await choose(sql)
      await this.#insert(
        sql,
        id,
        'watch',
        files.map((file) => [file.id, 0]),
      )
      return files
    })
  }

  async #insert(
    sql: Sql,
    id: string,
    kind: string,
    turns: readonly (readonly [file: string, turn: number])[],
  ): Promise<void> {
    if (turns.length === 0) return
    const [clock] = await sql<{ now: number }>(`SELECT ${this.#driver.now} AS now`)
    const expiry = (clock?.now ?? 0) + LEASE_MS
    const rows = turns.map(([file, turn]) => [id, file, kind, turn, processName(), expiry])
    await insertAll(sql, 'leases (id, file, kind, turn, holder, expires_at)', rows)
  }
}

/**
 * Gives exactly these writes a standing lease. An earlier release that shares the catalog knows nothing of unexplained
 * segments, but its gc spares a write that has a lease.
 */
export async function setStandingLeases(sql: Sql, writes: Iterable<string>): Promise<void> {
  await sql('DELETE FROM leases WHERE file = ?', STANDING)
  for (const write of writes) {
    await sql(
      "INSERT INTO leases (id, file, kind, turn, holder, expires_at) VALUES (?, ?, 'write', 0, 'nobody', ?)",
      ...[write, STANDING, Number.MAX_SAFE_INTEGER],
    )
  }
}

export async function holds(sql: Sql, id: string): Promise<boolean> {
  return (await sql('SELECT 1 FROM leases WHERE id = ? LIMIT 1', id)).length > 0
}
