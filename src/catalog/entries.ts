// The index of what packs hold: a row for each retained version of a packed file, and one for each packed removal.
import type { Sql } from './driver.js'
import { decodeName, encodeName } from './names.js'
import { type FileState, readFileStates } from './records.js'
import { insertAll, overSet } from './sets.js'

/** One version of a file whose bytes are a range of a pack. */
export interface PackEntry {
  readonly name: string
  readonly version: number
  readonly stamp: number
  /** Rises each time that gc moves the bytes. */
  readonly generation: number
  /** The oldest version that is retained along with this one. */
  readonly oldest: number
  readonly start: number
  readonly size: number
  readonly mode?: number
  readonly modifiedMs?: number
}

export interface EntryRecord extends PackEntry {
  readonly pack: string
  /** Authenticates the rest, so that damage to the catalog cannot lead a read to another file's bytes. */
  readonly mac: Uint8Array
}

/** The removal of a file. It has only the file's id, so that the name is gone with the bytes. */
export interface Removal {
  readonly file: string
  readonly version: number
  readonly stamp: number
}

export interface RemovalRecord extends Removal {
  readonly pack: string
}

/** A file's id, and its name if that is known. */
export interface Named {
  readonly id: string
  readonly name: string | undefined
}

/** The rows that packs have for one file. */
export interface PackedRows {
  /** Oldest first. */
  readonly entries: readonly EntryRecord[]
  readonly removal: RemovalRecord | undefined
}

/** All that the catalog has on one file. Its retained versions are those of `own`, if that is live, and the entries. */
export interface NameState extends Named, PackedRows {
  readonly own: FileState | undefined
}

export interface EntryRow extends Omit<EntryRecord, 'name' | 'mode' | 'modifiedMs'> {
  readonly name: Uint8Array
  readonly mode: number | null
  readonly modified: number | null
}

const NONE: readonly EntryRecord[] = []

/** The condition that a row of `entries` is its file's newest. */
export const IS_NEWEST =
  'NOT EXISTS (SELECT 1 FROM entries newer WHERE name = entries.name AND version > entries.version)'

export function toEntry(row: EntryRow): EntryRecord {
  const { version, stamp, generation, oldest, pack, start, size, mac } = row
  const [mode, modifiedMs] = [row.mode ?? undefined, row.modified ?? undefined]
  return { name: decodeName(row.name), version, stamp, generation, oldest, pack, start, size, mode, modifiedMs, mac }
}

/** The entries of some names, by name. */
export async function readEntries(sql: Sql, names: readonly string[]): Promise<Map<string, EntryRecord[]>> {
  const byName = new Map<string, EntryRecord[]>()
  const select = 'SELECT * FROM entries WHERE name IN (SET) ORDER BY name, version'
  for (const row of await overSet<EntryRow>(sql, select, [...new Set(names)].map(encodeName))) {
    const entry = toEntry(row)
    if (!byName.get(entry.name)?.push(entry)) byName.set(entry.name, [entry])
  }
  return byName
}

export async function readRemovals(sql: Sql, ids: readonly string[]): Promise<Map<string, RemovalRecord>> {
  const rows = await overSet<RemovalRecord>(sql, 'SELECT * FROM removals WHERE file IN (SET)', ids)
  return new Map(rows.map((row) => [row.file, row]))
}

/** One state for each of `files`, in order. `packed` is false in format 1. */
export async function readNames(sql: Sql, files: readonly Named[], packed: boolean): Promise<NameState[]> {
  const ids = [...new Set(files.map(({ id }) => id))]
  const own = new Map((await readFileStates(sql, ids)).map((state) => [state.id, state]))
  const entries = await readEntries(sql, packed ? files.flatMap(({ name }) => name ?? []) : [])
  const removals = await readRemovals(sql, packed ? ids : [])
  return files.map(({ id, name }) => {
    return { id, name, own: own.get(id), entries: entries.get(name ?? '') ?? NONE, removal: removals.get(id) }
  })
}

export async function insertRows(
  sql: Sql,
  entries: readonly EntryRecord[],
  removals: readonly RemovalRecord[],
): Promise<void> {
  await insertAll(
    sql,
    'entries (name, version, stamp, generation, oldest, pack, start, size, mode, modified, mac)',
    entries.map(({ name, version, stamp, generation, oldest, pack, start, size, mode, modifiedMs, mac }) => {
      return [
        encodeName(name),
        version,
        stamp,
        generation,
        oldest,
        pack,
        start,
        size,
        mode ?? null,
        modifiedMs ?? null,
        mac,
      ]
    }),
  )
  const rows = removals.map(({ file, version, stamp, pack }) => [file, version, stamp, pack])
  await insertAll(sql, 'removals (file, version, stamp, pack)', rows)
}

/** Deletes rows, and retires each pack that has then lost its last. */
export async function deleteRows(
  sql: Sql,
  entries: readonly EntryRecord[],
  removals: readonly RemovalRecord[],
): Promise<void> {
  const byVersion = new Map<number, Uint8Array[]>()
  for (const { name, version } of entries) {
    if (!byVersion.get(version)?.push(encodeName(name))) byVersion.set(version, [encodeName(name)])
  }
  for (const [version, names] of byVersion) {
    await overSet(sql, 'DELETE FROM entries WHERE name IN (SET) AND version = ?', names, version)
  }
  await overSet(
    sql,
    'DELETE FROM removals WHERE file IN (SET)',
    removals.map(({ file }) => file),
  )
  const lost = new Map<string, number>()
  for (const { pack } of [...entries, ...removals]) lost.set(pack, (lost.get(pack) ?? 0) + 1)
  for (const [pack, count] of lost) await sql('UPDATE packs SET live = live - ? WHERE id = ?', count, pack)
  const empty = 'SELECT id FROM packs WHERE id IN (SET) AND live = 0 AND indexed_all = 1'
  for (const { id } of await overSet<{ id: string }>(sql, empty, [...lost.keys()])) await retire(sql, id)
}

/** Lets every revision of a pack or a file expire, because other packs now hold all that it had. */
export async function retire(sql: Sql, id: string): Promise<void> {
  await sql("UPDATE files SET name = NULL, size = 0, findings = '', serial = serial + 1 WHERE id = ?", id)
  await sql(
    'UPDATE revisions SET expired = (SELECT serial FROM files WHERE id = ?) WHERE file = ? AND expired = 0',
    id,
    id,
  )
}
