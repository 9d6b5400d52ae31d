import { TallystickError } from '../common/errors.js'
import type { Sql } from './driver.js'
import { encodeName } from './names.js'
import { type FileHead, joinColumns, keyOf, type PageRecord, type RevisionRecord } from './records.js'

/** The rows that one commit adds for one file or pack. */
export interface Committed {
  readonly head: FileHead
  /** A new version, or new generations of retained ones. */
  readonly revisions: readonly RevisionRecord[]
  readonly pages: readonly PageRecord[]
  /** A pack's sealed list of what it holds, and how many things were put in it. */
  readonly contents?: { readonly sealed: Uint8Array; readonly total: number }
}

export function stalled(): TallystickError {
  return new TallystickError(
    'CONFLICT',
    'This write stalled for so long that others went ahead. Nothing was changed: try again.',
  )
}

export async function wasReplaced(sql: Sql, placement: number): Promise<boolean> {
  return (await sql('SELECT 1 FROM meta WHERE placement > ?', placement)).length > 0
}

export async function record(sql: Sql, change: Committed, serial: number): Promise<void> {
  const { head } = change
  await sql(
    `INSERT INTO files (id, name, version, stamp, size, serial) VALUES (?, ?, ?, ?, ?, ?)
     ON CONFLICT (id) DO UPDATE SET name = excluded.name, version = excluded.version, stamp = excluded.stamp,
       size = excluded.size, serial = excluded.serial`,
    ...[head.id, head.name === undefined ? null : encodeName(head.name), head.version, head.stamp, head.size, serial],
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
  if (!change.contents) return
  const { sealed, total } = change.contents
  await sql(
    'INSERT INTO contents (pack, sealed) VALUES (?, ?) ON CONFLICT (pack) DO UPDATE SET sealed = excluded.sealed',
    head.id,
    sealed,
  )
  // It counts as not indexed until the caller has added its entries, so that nothing takes it for empty.
  await sql(
    `INSERT INTO packs (id, total, live, indexed_all) VALUES (?, ?, 0, 0)
     ON CONFLICT (id) DO UPDATE SET total = excluded.total, indexed_all = 0`,
    ...[head.id, total],
  )
}
