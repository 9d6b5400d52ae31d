import type { EntryRecord } from '../../catalog/entries.js'
import type { FileState, RevisionRecord } from '../../catalog/records.js'
import { isPack } from '../../catalog/records.js'
import { forEachAhead } from '../../common/async.js'
import { throwIfAborted } from '../../common/errors.js'
import type { ByteRange } from '../../common/ranges.js'
import { rangesWithin } from '../../common/ranges.js'
import { segmentName } from '../../stores/vault-objects.js'
import { freshTokens, wantsTokens } from '../files/tokens.js'
import { type Piece, piecesOf } from '../format/extents.js'
import type { Segment } from '../format/geometry.js'
import { flatten } from '../format/layout.js'
import type { Revision } from '../format/manifest.js'
import { manifestName, pageName } from '../format/object-names.js'
import { rowsHolding } from '../packs/ranges.js'
import { manifestObject, membersOf } from '../records/pack-records.js'
import { pageLoader, revisionOf } from '../records/revisions.js'
import { Fetcher } from '../rows/fetch.js'
import { Fingerprints } from '../rows/fingerprints.js'
import { addLostRows } from '../rows/row-reader.js'
import type { Inspection } from './inspection.js'
import { DamagedRows } from './pack-damage.js'
import { scrubKeyObjects, scrubObject, Verdict } from './scrub-objects.js'
import type { ScrubbedSegment } from './scrub-segment.js'
import { scrubSegment } from './scrub-segment.js'

/** Segments up to this size are not counted among the large ones in memory. */
const SMALL_SEGMENT_BLOCKS = 128

/** What reading all of one revision found. */
export interface Scrubbed {
  readonly revision: Revision
  readonly verdict: Verdict
  readonly lost: readonly ByteRange[]
  /** Whether it is public and lies in a segment that has lost a row, whose tags can therefore not be made again. */
  readonly untaggable: boolean
  readonly damagedRows: DamagedRows
}

interface Plan {
  readonly record: RevisionRecord
  readonly revision: Revision
  readonly pieces: readonly Piece[]
  readonly pages: ReadonlyMap<string, Uint8Array>
  /** For a pack, the files that still count in it. Looking them up is needed only once a row is lost. */
  readonly members?: () => Promise<readonly EntryRecord[]>
}

interface SegmentWork {
  readonly segment: Segment
  readonly pieces: Piece[]
  verdict?: Verdict
  wrongRows?: ScrubbedSegment['wrongRows']
  /** Kept only if some row is lost. */
  done?: Uint8Array
}

async function planOf({ context }: Inspection, record: RevisionRecord): Promise<Plan> {
  const revision = revisionOf(context, record)
  const pages = new Map<string, Uint8Array>()
  const extents = await flatten(
    pageLoader(context, (id, sealed) => pages.set(pageName(id), sealed)),
    revision.layout,
  )
  const members = isPack(record) ? async () => (await membersOf(context, revision)).entries : undefined
  return { record, revision, pieces: [...piecesOf(context.geometry, extents)], pages, members }
}

/** Scrubs each segment once, however many versions share it. */
async function scrubSegments(
  inspection: Inspection,
  plans: readonly Plan[],
  mend: boolean,
  onBytes: (bytes: number) => void,
  keep: Fingerprints | undefined,
): Promise<Map<string, SegmentWork>> {
  const segments = new Map<string, SegmentWork>()
  for (const piece of plans.flatMap(({ pieces }) => pieces)) {
    const name = segmentName(piece.segment)
    const work = segments.get(name) ?? { segment: piece.segment, pieces: [] }
    segments.set(name, work)
    work.pieces.push(piece)
  }
  const publicPieces = plans.flatMap(({ revision, pieces }) => (revision.public ? pieces : []))
  const tagged = new Set(publicPieces.map(({ segment }) => segmentName(segment)))
  const { geometry } = inspection.context
  const { columns, rowBytes } = geometry
  await forEachAhead(segments.values(), 4, async (work) => {
    const { segment } = work
    const scrub = async (): Promise<void> => {
      throwIfAborted(inspection.signal)
      const findLive = async (): Promise<Uint8Array> => {
        const live = new Uint8Array(segment.rows)
        const members = await plans[0]?.members?.()
        if (members) for (const row of rowsHolding(geometry, members)) live[row - segment.firstRow] = 1
        else
          for (const { row, rows } of work.pieces) live.fill(1, row - segment.firstRow, row - segment.firstRow + rows)
        return live
      }
      const { verdict, done, fingerprints, wrongRows } = await scrubSegment(
        inspection,
        segment,
        { findLive, tagged: tagged.has(segmentName(segment)) },
        mend,
      )
      work.verdict = verdict
      work.wrongRows = wrongRows
      if (fingerprints) keep?.remember(segment, fingerprints)
      if (done.includes(0)) work.done = done
      onBytes(segment.rows * rowBytes)
    }
    await (segment.rows * columns > SMALL_SEGMENT_BLOCKS ? inspection.largeSegments.run(scrub) : scrub())
  })
  return segments
}

/**
 * Reads every block, fingerprint, page and manifest of some revisions of a file from every store. With `mend` it
 * rewrites what is wrong. Columns that turn out whole are no longer marked as incomplete. Since the fingerprints pass
 * by, versions that are short of tokens get new ones.
 */
export async function scrubFile(
  inspection: Inspection,
  file: Pick<FileState, 'revisions'>,
  mend: boolean,
  onBytes: (bytes: number) => void,
): Promise<Scrubbed[]> {
  const { context, columns } = inspection
  const plans: Plan[] = []
  for (const record of file.revisions) plans.push(await planOf(inspection, record))
  const renewing: Plan[] = []
  for (const plan of plans) if (await wantsTokens(context, plan.revision)) renewing.push(plan)
  const fingerprints = new Fingerprints(new Fetcher(context, columns, { signal: inspection.signal }))
  const segments = await scrubSegments(inspection, plans, mend, onBytes, renewing.length > 0 ? fingerprints : undefined)
  for (const { revision, pieces } of renewing) {
    const tokens = await freshTokens(fingerprints, revision, pieces)
    if (tokens) await context.catalog.tokens.replace(revision, tokens)
  }

  const results: Scrubbed[] = []
  for (const { record, revision, pieces, pages, members } of plans) {
    const verdict = new Verdict()
    const lost: ByteRange[] = []
    const damagedRows = new DamagedRows()
    let untaggable = false
    for (const piece of pieces) {
      const work = segments.get(segmentName(piece.segment))
      if (work?.verdict) verdict.merge(work.verdict)
      for (const { column } of work?.verdict?.found.list() ?? []) {
        damagedRows.add(
          column,
          work?.wrongRows?.get(column) ?? Array.from({ length: piece.rows }, (_, index) => piece.row + index),
        )
      }
      const done = work?.done?.subarray(piece.row - piece.segment.firstRow)
      untaggable ||= revision.public && done !== undefined
      if (done) addLostRows(lost, piece, piece.offset, context.geometry.rowBytes, done)
    }
    if (revision.public) verdict.merge(await scrubKeyObjects(inspection, mend))
    // An unpublished manifest may be on its way, so its absence is no store's fault.
    const manifest = record.published && (await manifestObject(context, record))
    const records = manifest ? [...pages, [manifestName(context.keys, record), manifest] as const] : pages
    await forEachAhead(records, 4, async ([name, bytes]) => {
      const ofRecord = await scrubObject(inspection, name, () => bytes, mend)
      verdict.merge(ofRecord)
      for (const { column } of ofRecord.found.list()) damagedRows.add(column)
    })
    const whole = record.incomplete.filter((column) => !verdict.left.get(column) && !columns[column]?.fault)
    if (whole.length > 0) await context.catalog.history.settle(record, { published: false, lacking: [], whole })
    const files = lost.length > 0 ? await members?.() : undefined
    const matters = (range: ByteRange): boolean =>
      files?.some(({ start, size }) => rangesWithin([range], start, size).length > 0) ?? true
    results.push({ revision, verdict, lost: lost.filter(matters), untaggable, damagedRows })
  }
  return results
}
