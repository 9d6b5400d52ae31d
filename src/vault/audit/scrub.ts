import type { FileState, RevisionRecord } from '../../catalog/records.js'
import { forEachAhead } from '../../common/async.js'
import { throwIfAborted } from '../../common/errors.js'
import type { ByteRange } from '../../common/ranges.js'
import { segmentName } from '../../stores/vault-objects.js'
import { freshTokens, wantsTokens } from '../files/tokens.js'
import { type Piece, piecesOf } from '../format/extents.js'
import type { Segment } from '../format/geometry.js'
import { flatten } from '../format/layout.js'
import type { Revision } from '../format/manifest.js'
import { manifestName, pageName } from '../format/object-names.js'
import { pageLoader, revisionOf } from '../records/revisions.js'
import { Fetcher } from '../rows/fetch.js'
import { Fingerprints } from '../rows/fingerprints.js'
import { addLostRows } from '../rows/row-reader.js'
import type { Inspection } from './inspection.js'
import { scrubKeyObjects, scrubObject, Verdict } from './scrub-objects.js'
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
}

interface Plan {
  readonly record: RevisionRecord
  readonly revision: Revision
  readonly pieces: readonly Piece[]
  readonly pages: ReadonlyMap<string, Uint8Array>
}

interface SegmentWork {
  readonly segment: Segment
  readonly pieces: Piece[]
  verdict?: Verdict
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
  return { record, revision, pieces: [...piecesOf(context.geometry, extents)], pages }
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
  const { columns, rowBytes } = inspection.context.geometry
  await forEachAhead(segments.values(), 4, async (work) => {
    const { segment } = work
    const scrub = async (): Promise<void> => {
      throwIfAborted(inspection.signal)
      const live = new Uint8Array(segment.rows)
      for (const { row, rows } of work.pieces) live.fill(1, row - segment.firstRow, row - segment.firstRow + rows)
      const { verdict, done, fingerprints } = await scrubSegment(
        inspection,
        segment,
        { live, tagged: tagged.has(segmentName(segment)) },
        mend,
      )
      work.verdict = verdict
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
  for (const { record, revision, pieces, pages } of plans) {
    const verdict = new Verdict()
    const lost: ByteRange[] = []
    let untaggable = false
    for (const piece of pieces) {
      const work = segments.get(segmentName(piece.segment))
      if (work?.verdict) verdict.merge(work.verdict)
      const done = work?.done?.subarray(piece.row - piece.segment.firstRow)
      untaggable ||= revision.public && done !== undefined
      if (done) addLostRows(lost, piece, piece.offset, context.geometry.rowBytes, done)
    }
    if (revision.public) verdict.merge(await scrubKeyObjects(inspection, mend))
    // An unpublished manifest may be on its way, so its absence is no store's fault.
    const records = record.published
      ? [...pages, [manifestName(context.keys, record), record.manifest] as const]
      : pages
    await forEachAhead(records, 4, async ([name, bytes]) => {
      verdict.merge(await scrubObject(inspection, name, () => bytes, mend))
    })
    const whole = record.incomplete.filter((column) => !verdict.left.get(column) && !columns[column]?.fault)
    if (whole.length > 0) await context.catalog.history.settle(record, { published: false, lacking: [], whole })
    results.push({ revision, verdict, lost, untaggable })
  }
  return results
}
