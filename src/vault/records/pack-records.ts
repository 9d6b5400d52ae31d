import type { EntryRecord, RemovalRecord } from '../../catalog/entries.js'
import { isPack, type RevisionRecord } from '../../catalog/records.js'
import type { Revision } from '../format/manifest.js'
import { type Contents, openContents, packManifestStart } from '../format/pack.js'
import { type Records, revisionOf } from './revisions.js'
import { opened } from './versions.js'

/** A pack's contents, opened and as sealed. `undefined` if gc has dropped the pack. */
async function contentsOf(context: Records, pack: Revision): Promise<(Contents & { sealed: Uint8Array }) | undefined> {
  const sealed = await context.catalog.packs.contents(pack.file)
  if (!sealed && !(await context.catalog.history.has(pack))) return undefined
  try {
    return { ...openContents(context.keys, pack, sealed ?? new Uint8Array()), sealed: sealed ?? new Uint8Array() }
  } catch (cause) {
    throw context.catalog.damaged("a pack's contents are missing or not authentic", cause)
  }
}

/** The size of a revision's manifest on the stores. */
export function manifestBytes({ manifest }: RevisionRecord, { contentsBytes }: Revision): number {
  return contentsBytes === undefined ? manifest.length : packManifestStart(manifest).length + contentsBytes
}

/** A revision's manifest as the stores have it, checked to be authentic. `undefined` if gc has dropped it meanwhile. */
export async function manifestObject(context: Records, record: RevisionRecord): Promise<Uint8Array | undefined> {
  const revision = revisionOf(context, record)
  if (!isPack(record)) return record.manifest
  const contents = await contentsOf(context, revision)
  return contents && Buffer.concat([packManifestStart(record.manifest), contents.sealed])
}

export interface Members {
  /** In the order of their bytes. */
  readonly entries: readonly EntryRecord[]
  readonly removals: readonly RemovalRecord[]
}

/** What a pack holds that still counts, among the names that are `wanted`. */
export async function membersOf(
  context: Records,
  pack: Revision,
  wanted?: (name: string) => boolean,
): Promise<Members> {
  const { entries = [], removals = [] } = (await contentsOf(context, pack)) ?? {}
  const names = entries.map(({ name }) => name)
  const rows = await context.catalog.packs.rowsIn(
    pack.file,
    wanted ? names.filter(wanted) : names,
    removals.map(({ file }) => file),
  )
  for (const entry of rows.entries) opened(context, entry)
  return { ...rows, entries: rows.entries.sort((a, b) => a.start - b.start) }
}
