import { unsupportedVersion } from '../common/codec.js'
import { TallystickError } from '../common/errors.js'
import { type Driver, WAY_OUT } from './driver.js'

/** Format 2 has packs. A catalog is made in format 1 and then upgraded, so there is one way to arrive at it. */
export type CatalogFormat = 1 | 2

/** The name of the table `files` in format 2. */
export const FILES_2 = 'files_2'

/** docs/formats.md says what each column means. */
function tables(bytes: string): string[] {
  const revision = 'file TEXT NOT NULL, stamp BIGINT NOT NULL, generation BIGINT NOT NULL'
  return [
    `CREATE TABLE meta (format BIGINT NOT NULL, identity TEXT NOT NULL, ready BIGINT NOT NULL,
       placement BIGINT NOT NULL, stores ${bytes})`,
    `CREATE TABLE files (id TEXT PRIMARY KEY, name ${bytes} UNIQUE, version BIGINT NOT NULL, stamp BIGINT NOT NULL,
       size BIGINT NOT NULL, serial BIGINT NOT NULL, pruned_version BIGINT NOT NULL DEFAULT 0,
       pruned_stamp BIGINT NOT NULL DEFAULT 0, audited_at BIGINT NOT NULL DEFAULT 0, findings TEXT NOT NULL DEFAULT '')`,
    'CREATE INDEX files_by_audit ON files (audited_at) WHERE name IS NOT NULL',
    `CREATE TABLE revisions (${revision}, version BIGINT NOT NULL, expired BIGINT NOT NULL, published BIGINT NOT NULL,
       incomplete TEXT NOT NULL, manifest ${bytes} NOT NULL, PRIMARY KEY (file, stamp, generation))`,
    'CREATE INDEX revisions_retained ON revisions (file, version) WHERE expired = 0',
    'CREATE INDEX revisions_unpublished ON revisions (file) WHERE published = 0 AND expired = 0',
    `CREATE TABLE tokens (${revision}, id TEXT NOT NULL, rounds BIGINT NOT NULL, spent BIGINT NOT NULL,
       sealed ${bytes} NOT NULL, PRIMARY KEY (file, stamp, generation))`,
    `CREATE TABLE pages (id TEXT PRIMARY KEY, sealed ${bytes} NOT NULL)`,
    `CREATE TABLE leases (id TEXT NOT NULL, file TEXT NOT NULL, kind TEXT NOT NULL, turn BIGINT NOT NULL,
       holder TEXT NOT NULL, expires_at BIGINT NOT NULL, PRIMARY KEY (id, file))`,
    'CREATE INDEX leases_by_file ON leases (file)',
    `CREATE TABLE stores (location TEXT PRIMARY KEY, audits BIGINT NOT NULL, failures BIGINT NOT NULL,
       audited_at BIGINT NOT NULL, failed_at BIGINT NOT NULL)`,
  ]
}

/** Makes the tables unless they exist. A new catalog does not open until it is marked as ready. */
export function createTables(driver: Driver, identity: string): Promise<void> {
  return driver.transaction('durable', async (sql) => {
    if ((await sql(driver.findTable, 'meta')).length > 0) {
      // An init that failed may be run again with another shape.
      const [meta] = await sql<{ format: number }>('SELECT format FROM meta')
      const table = meta?.format === 1 ? 'files' : meta?.format === 2 ? FILES_2 : undefined
      if (table) await sql(`UPDATE meta SET identity = ? WHERE NOT EXISTS (SELECT 1 FROM ${table})`, identity)
      return
    }
    for (const statement of tables(driver.bytesType)) await sql(statement)
    await sql('INSERT INTO meta (format, identity, ready, placement) VALUES (1, ?, 0, 0)', identity)
  })
}

/**
 * Moves a catalog to format 2, unless it is there. A program that knows only format 1 looks at the format when it opens
 * a catalog, and may be running already. So `files` and `revisions`, one of which each of its calls reads first, become
 * views that fail with the reason.
 */
export function upgradeTables(driver: Driver): Promise<void> {
  const { bytesType: bytes, clustered } = driver
  const numbers = (...names: string[]): string => names.map((name) => `${name} BIGINT NOT NULL`).join(', ')
  const refusal = driver.refusal(
    'this vault has format version 2, and this release reads version 1. Upgrade tallystick',
  )
  const statements = [
    ...(driver.lockBoth ? [driver.lockBoth('files', 'revisions')] : []),
    `ALTER TABLE files RENAME TO ${FILES_2}`,
    'ALTER TABLE revisions RENAME TO revisions_2',
    `CREATE VIEW files AS SELECT * FROM ${FILES_2} WHERE ${refusal}`,
    `CREATE VIEW revisions AS SELECT * FROM revisions_2 WHERE ${refusal}`,
    `CREATE TABLE packs (id TEXT PRIMARY KEY, ${numbers('total', 'live', 'indexed_all')})`,
    `CREATE TABLE contents (pack TEXT PRIMARY KEY, sealed ${bytes} NOT NULL)`,
    `CREATE TABLE entries (name ${bytes} NOT NULL, ${numbers('version', 'stamp', 'generation', 'oldest')},
       pack TEXT NOT NULL, ${numbers('start', 'size')}, mode BIGINT, modified BIGINT, mac ${bytes} NOT NULL,
       PRIMARY KEY (name, version)) ${clustered}`,
    `CREATE TABLE removals (file TEXT PRIMARY KEY, ${numbers('version', 'stamp')}, pack TEXT NOT NULL) ${clustered}`,
    'UPDATE meta SET format = 2',
  ]
  return driver.transaction('durable', async (sql) => {
    if ((await sql('SELECT 1 FROM meta WHERE format = 1')).length === 0) return
    for (const statement of statements) await sql(statement)
  })
}

/** Throws unless this is a whole catalog, in a known format, of the vault that `identity` describes. */
export async function checkTables(driver: Driver, identity: string, mustBeReady: boolean): Promise<CatalogFormat> {
  const [meta] = await driver.transaction('read', async (sql) =>
    (await sql(driver.findTable, 'meta')).length > 0
      ? sql<{ format: number; identity?: string; ready?: number }>('SELECT * FROM meta')
      : [],
  )
  const damaged = (problem: string): TallystickError =>
    new TallystickError('CATALOG_DAMAGED', `The catalog ${driver.label} ${problem}. ${WAY_OUT}`)
  if (!meta) throw damaged('is empty')
  if (meta.format !== 1 && meta.format !== 2) throw unsupportedVersion('catalog', meta.format, 2)
  if (meta.identity !== identity) throw damaged(`is for "${meta.identity}", but the settings say "${identity}"`)
  if (mustBeReady && meta.ready !== 1) throw damaged('was being recovered when that was interrupted')
  return meta.format
}
