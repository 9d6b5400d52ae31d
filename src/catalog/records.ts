import type { Sql, Value } from './driver.js'
import { decodeName } from './names.js'
import { overSet } from './sets.js'

/**
 * Names a revision: one version of a file in one arrangement on the stores. The stamp is the version's time of commit,
 * and never changes. The generation starts at 0 and rises when compaction moves the version's rows.
 */
export interface RevisionKey {
  readonly file: string
  readonly stamp: number
  readonly generation: number
}

export interface RevisionRecord extends RevisionKey {
  readonly version: number
  /** Whether enough stores hold its manifest. */
  readonly published: boolean
  /** Columns that are known to lack some of its objects. */
  readonly incomplete: readonly number[]
  readonly manifest: Uint8Array
}

/** A file as of its newest version. A removed file has no name. */
export interface FileHead {
  readonly id: string
  readonly name: string | undefined
  readonly version: number
  readonly stamp: number
  readonly size: number
}

export interface FileRecord extends FileHead {
  /** Counts the file's commits. */
  readonly serial: number
  /**
   * The highest version and stamp that gc has dropped. A manifest that exceeds neither is taken for a leftover of
   * those, and not for a sign that the catalog is out of date.
   */
  readonly prunedVersion: number
  readonly prunedStamp: number
  readonly auditedAt: number
  /** The damage that some call has seen in it, and that nothing has since found healed. */
  readonly findings: readonly Finding[]
}

export interface Finding {
  readonly column: number
  readonly status: 'corrupt' | 'missing'
}

/** A file and the revisions that it retains, oldest first. */
export interface FileState extends FileRecord {
  readonly revisions: readonly RevisionRecord[]
}

export interface PageRecord {
  readonly id: string
  readonly sealed: Uint8Array
}

export interface FileRow {
  id: string
  name: Uint8Array | null
  version: number
  stamp: number
  size: number
  serial: number
  pruned_version: number
  pruned_stamp: number
  audited_at: number
  findings: string
}

export interface RevisionRow extends RevisionKey {
  version: number
  published: number
  incomplete: string
  manifest: Uint8Array
}

/** A pack is recorded as a file that has only this version, which no other file has. */
export const PACK_VERSION = 0

export function isPack({ version }: { readonly version: number }): boolean {
  return version === PACK_VERSION
}

/** The condition that `keyOf` fills. */
export const BY_KEY = 'file = ? AND stamp = ? AND generation = ?'

/** The condition that a row of `files` is a live file which is known to need repair. */
export const IS_DAMAGED = `name IS NOT NULL AND (findings <> '' OR
  EXISTS (SELECT 1 FROM revisions WHERE file = files.id AND expired = 0 AND incomplete <> ''))`

export function keyOf(key: RevisionKey): Value[] {
  return [key.file, key.stamp, key.generation]
}

function split(list: string): string[] {
  return list === '' ? [] : list.split(',')
}

export function joinColumns(columns: Iterable<number>): string {
  return [...new Set(columns)].sort((a, b) => a - b).join(',')
}

export function splitColumns(list: string): number[] {
  return split(list).map(Number)
}

export function joinFindings(findings: readonly Finding[]): string {
  return findings.map(({ column, status }) => `${column}:${status}`).join(',')
}

export function splitFindings(list: string): Finding[] {
  return split(list).map((item) => ({
    column: Number.parseInt(item, 10),
    status: item.endsWith('missing') ? 'missing' : 'corrupt',
  }))
}

export function toFile(row: FileRow): FileRecord {
  const { id, version, stamp, size, serial } = row
  return {
    id,
    name: row.name === null ? undefined : decodeName(row.name),
    version,
    stamp,
    size,
    serial,
    prunedVersion: row.pruned_version,
    prunedStamp: row.pruned_stamp,
    auditedAt: row.audited_at,
    findings: splitFindings(row.findings),
  }
}

export function toRevision(row: RevisionRow): RevisionRecord {
  const { file, stamp, generation, version, manifest } = row
  return {
    file,
    stamp,
    generation,
    version,
    manifest,
    published: row.published === 1,
    incomplete: splitColumns(row.incomplete),
  }
}

export async function readFileState(sql: Sql, id: string): Promise<FileState | undefined> {
  const [file] = await sql<FileRow>('SELECT * FROM files WHERE id = ?', id)
  if (!file) return undefined
  const rows = await sql<RevisionRow>('SELECT * FROM revisions WHERE file = ? AND expired = 0 ORDER BY version', id)
  return { ...toFile(file), revisions: rows.map(toRevision) }
}

/** The states of those of the files that exist, in the order given. */
export async function readFileStates(sql: Sql, ids: readonly string[]): Promise<FileState[]> {
  const files = await overSet<FileRow>(sql, 'SELECT * FROM files WHERE id IN (SET)', ids)
  const states = new Map(files.map((row) => [row.id, { ...toFile(row), revisions: [] as RevisionRecord[] }]))
  const retained = 'SELECT * FROM revisions WHERE file IN (SET) AND expired = 0 ORDER BY file, version'
  for (const row of await overSet<RevisionRow>(sql, retained, [...states.keys()]))
    states.get(row.file)?.revisions.push(toRevision(row))
  return ids.flatMap((id) => states.get(id) ?? [])
}
