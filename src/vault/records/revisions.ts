import type { Catalog } from '../../catalog/catalog.js'
import type { FileState, RevisionRecord } from '../../catalog/records.js'
import { checkInteger } from '../../common/check.js'
import { TallystickError } from '../../common/errors.js'
import { notFound } from '../../common/file-names.js'
import { sumOf } from '../../common/numbers.js'
import { quote } from '../../common/text.js'
import type { Extent } from '../format/extents.js'
import type { Secrets } from '../format/keys.js'
import { flatten, type Layout, type LoadPage, openPage, pageId } from '../format/layout.js'
import { openManifest, type Revision } from '../format/manifest.js'

/** What it takes to read a vault's catalog. No store is within reach of it. */
export interface Records extends Secrets {
  readonly catalog: Catalog
}

export function sizeOf(revision: Revision): number {
  return sumOf(revision.layout, 'bytes')
}

export function revisionOf(context: Records, record: RevisionRecord): Revision {
  try {
    return openManifest(context, record, record.manifest)
  } catch (cause) {
    throw context.catalog.damaged('a manifest in it is not authentic', cause)
  }
}

/** Loads pages from the catalog, and shows each to `onPage`. */
export function pageLoader(context: Records, onPage?: (id: string, sealed: Uint8Array) => void): LoadPage {
  return async (page) => {
    const id = pageId(page)
    const sealed = (await context.catalog.page(id)) ?? new Uint8Array()
    let layout: Layout
    try {
      layout = openPage(context.keys, id, sealed)
    } catch (cause) {
      throw context.catalog.damaged('a page of extents is missing or not authentic', cause)
    }
    onPage?.(id, sealed)
    return layout
  }
}

export function extentsOf(context: Records, revision: Revision): Promise<Extent[]> {
  return flatten(pageLoader(context), revision.layout)
}

/** The record of a retained version of a live file; by default the newest. */
export function recordOf<Version extends { readonly version: number }>(
  context: Records,
  name: string,
  state: (Pick<FileState, 'name' | 'version'> & { readonly revisions: readonly Version[] }) | undefined,
  version?: number,
): Version {
  if (state?.name === undefined) throw notFound(name)
  const wanted = version === undefined ? state.version : checkInteger('version', version, 1)
  const record = state.revisions.find((revision) => revision.version === wanted)
  if (record) return record
  if (wanted === state.version) throw context.catalog.damaged(`it has lost the newest version of ${quote(name)}`)
  const oldest = state.revisions[0]?.version
  const kept = oldest === state.version ? `only version ${oldest}` : `versions ${oldest} to ${state.version}`
  throw new TallystickError('NOT_FOUND', `${quote(name)} has no version ${wanted}. The vault retains ${kept}.`)
}
