import type { FileState } from '../../catalog/records.js'
import { objectBytes, segmentName, tagsName } from '../../stores/vault-objects.js'
import { tagsBytes } from '../../tickets/tags.js'
import { piecesOf } from '../format/extents.js'
import type { Segment } from '../format/geometry.js'
import { flatten } from '../format/layout.js'
import type { Revision } from '../format/manifest.js'
import { manifestName, pageName } from '../format/object-names.js'
import { manifestBytes, manifestObject } from '../records/pack-records.js'
import { pageLoader, type Records, revisionOf } from '../records/revisions.js'
import type { RowRun } from './sample.js'

export interface HeldObject {
  readonly bytes: number
  /** The versions that need it. */
  readonly revisions: Set<Revision>
  /** Gives the right bytes of a manifest or a page. */
  readonly content?: () => Promise<Uint8Array | undefined>
  /** The segment that it is the tags of. */
  readonly tagged?: Segment
  /** Whether it is a manifest that may still be on its way, so that its absence is no store's fault. */
  readonly pending?: boolean
}

/** What the retained versions of a file keep on each store, according to their manifests. */
export interface Holdings {
  readonly state: FileState
  /** The live rows. One that several versions share is here once. */
  readonly runs: readonly RowRun[]
  readonly objects: ReadonlyMap<string, HeldObject>
}

function union(runs: RowRun[]): RowRun[] {
  const joined: RowRun[] = []
  for (const run of runs.sort((a, b) => a.row - b.row)) {
    const last = joined.at(-1)
    if (!last || last.row + last.rows < run.row) joined.push(run)
    else joined[joined.length - 1] = { ...last, rows: Math.max(last.rows, run.row + run.rows - last.row) }
  }
  return joined
}

export async function holdingsOf(context: Records, state: FileState): Promise<Holdings> {
  const objects = new Map<string, HeldObject>()
  const bySegment = new Map<string, RowRun[]>()
  for (const record of state.name === undefined ? [] : state.revisions) {
    const revision = revisionOf(context, record)
    const hold = (name: string, object: Omit<HeldObject, 'revisions'>): void => {
      if (!objects.get(name)?.revisions.add(revision)) objects.set(name, { ...object, revisions: new Set([revision]) })
    }
    const content = (): Promise<Uint8Array | undefined> => manifestObject(context, record)
    hold(manifestName(context.keys, record), {
      bytes: manifestBytes(record, revision),
      content,
      pending: !record.published,
    })
    const load = pageLoader(context, (id, page) =>
      hold(pageName(id), { bytes: page.length, content: async () => page }),
    )
    for (const { segment, row, rows } of piecesOf(context.geometry, await flatten(load, revision.layout))) {
      const name = segmentName(segment)
      hold(name, { bytes: objectBytes(segment.rows) })
      if (revision.public) hold(tagsName(segment), { bytes: tagsBytes(segment.rows), tagged: segment })
      if (!bySegment.get(name)?.push({ segment, row, rows })) bySegment.set(name, [{ segment, row, rows }])
    }
  }
  return { state, runs: [...bySegment.values()].flatMap(union), objects }
}
