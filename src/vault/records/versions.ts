// A file's versions may lie in packs, in rows of their own, or some in each. This gives them as one list.

import type { EntryRecord, NameState } from '../../catalog/entries.js'
import type { RevisionRecord } from '../../catalog/records.js'
import { at } from '../../common/check.js'
import { noticeIn } from '../../tickets/notice.js'
import type { Revision } from '../format/manifest.js'
import { isAuthentic } from '../format/pack.js'
import { checkName } from './names.js'
import { type Records, recordOf, revisionOf } from './revisions.js'

export type VersionRecord = RevisionRecord | EntryRecord
export type Version = Revision | EntryRecord

export function isEntry(version: object): version is EntryRecord {
  return 'mac' in version
}

export async function stateOf({ catalog, keys }: Records, name: string): Promise<NameState> {
  return at(await catalog.named([{ id: keys.fileId(checkName(name)), name }]), 0)
}

export function hasOwnRows({ own }: NameState): boolean {
  return own?.name !== undefined
}

/**
 * Whether the file's next version may go into a pack. One with rows of its own keeps to those until gc packs it. One that
 * has been public always does, since auditors look for its notices in its own manifests.
 */
export function mayBePacked(state: NameState): boolean {
  return !hasOwnRows(state) && !state.own?.revisions.some(({ manifest }) => noticeIn(manifest).length > 0)
}

export function exists(state: NameState): boolean {
  return hasOwnRows(state) || state.entries.length > 0
}

/** Oldest first. */
export function retained(state: NameState): readonly VersionRecord[] {
  if (!hasOwnRows(state)) return state.entries
  return [...state.entries, ...(state.own?.revisions ?? [])].sort((a, b) => a.version - b.version)
}

export function opened(context: Records, record: VersionRecord): Version {
  if (!isEntry(record)) return revisionOf(context, record)
  if (isAuthentic(context.keys, record)) return record
  throw context.catalog.damaged('an entry in it is not authentic')
}

/** The record of a retained version; by default the newest. Throws if there is none. */
export function pickRecord(context: Records, name: string, state: NameState, version?: number): VersionRecord {
  const newest = Math.max(hasOwnRows(state) ? (state.own?.version ?? 0) : 0, state.entries.at(-1)?.version ?? 0)
  return recordOf(
    context,
    name,
    exists(state) ? { name, version: newest, revisions: retained(state) } : undefined,
    version,
  )
}

export function pickVersion(context: Records, name: string, state: NameState, version?: number): Version {
  return opened(context, pickRecord(context, name, state, version))
}

export interface Numbering {
  readonly version: number
  readonly stamp: number
}

/** The numbering that a copy from another vault keeps, and the stamp of the only version here that it may replace. */
export interface Original extends Numbering {
  readonly replaces: number | undefined
}

/** Whether a put may go ahead, as far as an existing file is concerned. */
export function mayReplace(state: NameState, overwrite: boolean | undefined, original: Original | undefined): boolean {
  if (!exists(state)) return true
  return overwrite === true && (!original || retained(state).at(-1)?.stamp === original.replaces)
}

/** A new version's number and stamp are at least these. A copy from another vault asks for its original's. */
export function numberingNow(): Numbering {
  return { version: 1, stamp: Date.now() }
}

/** The number and stamp of a file's next version. Both go on rising through a removal. */
export function successorOf({ own, entries, removal }: NameState, least: Numbering): Numbering {
  const last = entries.at(-1)
  return {
    version: 1 + Math.max(least.version - 1, own?.version ?? 0, last?.version ?? 0, removal?.version ?? 0),
    stamp: Math.max(
      least.stamp,
      1 + Math.max(own?.stamp ?? 0, own?.prunedStamp ?? 0, last?.stamp ?? 0, removal?.stamp ?? 0),
    ),
  }
}

/** The oldest version to retain once `version` exists. */
export function oldestKept({ geometry }: Records, version: number, oldestBefore: number): number {
  return Math.max(oldestBefore, version - geometry.keep + 1)
}
