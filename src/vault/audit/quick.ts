import type { Count } from '../../catalog/census.js'
import type { FileState } from '../../catalog/records.js'
import { isPack } from '../../catalog/records.js'
import { forEachAhead } from '../../common/async.js'
import { at } from '../../common/check.js'
import { throwIfAborted } from '../../common/errors.js'
import { sumOf } from '../../common/numbers.js'
import { chanceToMeet } from '../../protocol/detection.js'
import { segmentName } from '../../stores/vault-objects.js'
import type { Connected } from '../columns/store-list.js'
import type { Column } from '../columns/survey.js'
import { rowsHolding } from '../packs/ranges.js'
import { packRevision } from '../packs/reads.js'
import { type Lease, withLease } from '../records/lease.js'
import { membersOf } from '../records/pack-records.js'
import type { Records } from '../records/revisions.js'
import { selectFiles } from '../records/selection.js'
import { sizeFault } from '../rows/blocks.js'
import { type Holdings, holdingsOf } from './holdings.js'
import { Inspection } from './inspection.js'
import { liveCheck } from './live-check.js'
import { rowProbes } from './pack-damage.js'
import type { Probe } from './probe.js'
import { type AuditOptions, type AuditReport, conclude } from './report.js'
import { callRoll } from './roll-call.js'
import { DAMAGED_FRACTION, drawRanks, pickSome, rowsAt } from './sample.js'
import { compareObject } from './scrub-objects.js'
import { stretchFrom } from './stretch.js'
import { Suspects } from './suspects.js'
import { checkOneTag } from './tag-check.js'

/** The manifests and pages that each round reads. Of a pack's long manifest it reads only a part. */
const RECORDS_READ = 4
const MAX_READ_BYTES = 8192

/** One quick audit: where it looks, and what it has found. */
interface Quick {
  readonly inspection: Inspection
  /** The ids of the selected files, or `undefined` for the whole vault. */
  readonly files: readonly string[] | undefined
  /** In a selection, the rows of each pack that hold its files. */
  readonly packRows: ReadonlyMap<string, readonly number[]>
  readonly suspects: Suspects
}

/** Names a selection among the catalog's bookmarks, so that each takes its own turns. */
export function bookmarkFor({ keys }: Records, kind: string, names: readonly string[] | undefined): string {
  return names ? `${kind} ${keys.tag('selection', ...names.toSorted())}` : kind
}

async function countOf(context: Records, state: FileState): Promise<Count> {
  try {
    const { runs, objects } = await holdingsOf(context, state)
    return { rows: sumOf(runs, 'rows'), objects: [...objects].map(([name, { bytes }]) => ({ name, bytes })) }
  } catch (error) {
    // The file is not pinned, so gc may have taken the pages of a version that has just been replaced.
    const now = await context.catalog.file(state.id)
    if (now && now.serial !== state.serial) return countOf(context, now)
    throw error
  }
}

async function pinHoldings(context: Records, lease: Lease, files: readonly string[]): Promise<Map<string, Holdings>> {
  const holdings = new Map<string, Holdings>()
  for (const state of await lease.pin(files)) {
    holdings.set(state.id, await holdingsOf(context, state))
    if (holdings.size % 64 === 0) await new Promise(setImmediate)
  }
  return holdings
}

/** Reads a few of the files' manifests and pages, and one of their tags. A listing shows only that those exist. */
async function readSomeRecords({ inspection, suspects }: Quick, holdings: readonly Holdings[]): Promise<void> {
  const objects = holdings.flatMap((file) => [...file.objects]).filter(([, { pending }]) => !pending)
  const records = objects.flatMap(([name, { content, revisions }]) => (content ? { name, content, revisions } : []))
  await forEachAhead(pickSome(records, RECORDS_READ), RECORDS_READ, async ({ name, content, revisions }) => {
    const right = await content()
    if (!right) return
    const offset = MAX_READ_BYTES * at(drawRanks(Math.ceil(right.length / MAX_READ_BYTES), 1), 0)
    const read = async (column: Column): Promise<void> => {
      const comparing = compareObject(column, name, right, inspection.signal, { offset, length: MAX_READ_BYTES })
      suspects.add(revisions, await comparing.catch((error) => inspection.failed(column, error)))
    }
    await Promise.all(inspection.columns.filter((column) => inspection.reaches(column)).map(read))
  })
  const tags = objects.flatMap(([, { tagged, revisions }]) => (tagged ? { tagged, revisions } : []))
  for (const { tagged, revisions } of pickSome(tags, 1)) {
    for (const report of await checkOneTag(inspection, tagged)) suspects.add(revisions, report)
  }
}

/** Challenges the stores for one sample of the live rows. Gives the chance that it met damage to 1% of them. */
async function sampleOnce(quick: Quick, lease: Lease): Promise<number> {
  const { inspection, files, packRows, suspects } = quick
  const { context } = inspection
  const { rows, drawn } = await context.catalog.census.draw(files, drawRanks, packRows)
  const ranks = new Map<string, number[]>()
  for (const { file, rank } of drawn) if (!ranks.get(file)?.push(rank)) ranks.set(file, [rank])
  const holdings = [...(await pinHoldings(context, lease, [...ranks.keys()])).values()]
  // A file that has shrunk or gone since the census has fewer rows in the sample, and the odds count only those.
  const probes = holdings.flatMap(({ state, runs, objects }) => {
    const drawn = ranks.get(state.id) ?? []
    const own = packRows.get(state.id)
    return rowsAt(runs, own ? drawn.map((rank) => at(own, rank)) : drawn).flatMap((sampled): Probe[] => {
      const revisions = objects.get(segmentName(sampled.segment))?.revisions ?? []
      if (isPack(state))
        return rowProbes([sampled], (row, report, collusion) => suspects.add(revisions, report, collusion, row))
      return [
        { rows: [sampled], records: [], blame: (report, collusion) => suspects.add(revisions, report, collusion) },
      ]
    })
  })
  await liveCheck(inspection, probes)
  await readSomeRecords(quick, holdings)
  await suspects.record(lease)
  const sampled = probes.flatMap((probe) => probe.rows).reduce((sum, { blocks }) => sum + blocks.length, 0)
  return rows === 0 ? 1 : chanceToMeet(sampled, Math.ceil(rows * DAMAGED_FRACTION), rows)
}

/** Lists the next stretch of the stores' names, to find what a sample would miss: a small file that is wholly gone. */
async function rollCall({ inspection, files, suspects }: Quick, bookmark: string, lease: Lease): Promise<void> {
  const { context } = inspection
  const { census, bookmarks, history } = context.catalog
  const stretch = await stretchFrom(census, (await bookmarks.read(bookmark)) ?? '', files)
  // Read before the listing: a manifest that is published only afterwards may rightly be absent from it.
  const unpublished = new Set((await history.unpublished('', 2 ** 31 - 1)).map(({ file }) => file))
  const absentees = await callRoll(inspection, stretch, (report) => suspects.faults.add(report))
  // An object that is needed now, and was when the census was taken, was needed throughout the listing.
  const holdings = await pinHoldings(
    context,
    lease,
    absentees.map(({ object }) => object.file),
  )
  for (const { object, column, bytes } of absentees) {
    const held = holdings.get(object.file)?.objects.get(object.name)
    if (!held || (held.content && (held.pending || unpublished.has(object.file)))) continue
    suspects.add(held.revisions, sizeFault(column, object.name, bytes, held.bytes))
  }
  await suspects.record(lease)
  await bookmarks.write(bookmark, stretch.next)
}

/**
 * Audits the files as one: a sample of all their rows, and a roll call. Its cost does not grow with them. `unanswered`
 * are the columns that fell silent, which the report does not tell if they gave a wrong answer first.
 */
export async function quickAudit(
  context: Connected,
  options: AuditOptions,
): Promise<{ report: AuditReport; unanswered: number[] }> {
  const { names, rounds = 1, signal } = options
  const selection = names === undefined ? undefined : await selectFiles(context, names)
  const files = selection?.files.map(({ id }) => id)
  const packRows = new Map<string, number[]>()
  for (const pack of await context.catalog.files(selection?.files.filter(isPack).map(({ id }) => id) ?? [])) {
    if (pack.revisions.length === 0) continue
    const { entries } = await membersOf(context, packRevision(context, pack), selection?.includes)
    packRows.set(pack.id, rowsHolding(context.geometry, entries))
  }
  await context.catalog.census.refresh((state) => {
    throwIfAborted(signal)
    return countOf(context, state)
  })
  const inspection = await Inspection.begin(context, options, false)
  const quick = { inspection, files, packRows, suspects: new Suspects(inspection, selection?.includes) }
  let missed = 1
  for (let round = 0; round < rounds; round++) {
    throwIfAborted(signal)
    missed *= 1 - (await withLease(context, (lease) => sampleOnce(quick, lease)))
  }
  await withLease(context, (lease) => rollCall(quick, bookmarkFor(context, 'roll call', names), lease))
  await quick.suspects.addKnown(files)
  const depth = { full: false, quick: true, detectionProbability: 1 - missed }
  const { suspects } = quick
  const report = await conclude(
    inspection,
    depth,
    await suspects.list(depth.detectionProbability),
    suspects.faults.list(),
  )
  return {
    report,
    unanswered: inspection.columns.filter((column) => !inspection.reaches(column)).map(({ column }) => column),
  }
}
