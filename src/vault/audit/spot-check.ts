import type { EntryRecord } from '../../catalog/entries.js'
import type { RevisionRecord } from '../../catalog/records.js'
import type { TokenRecord } from '../../catalog/tokens.js'
import { forEachAhead, ignore } from '../../common/async.js'
import { at } from '../../common/check.js'
import { sumOf } from '../../common/numbers.js'
import { aggregateMasksAsync, type Mask } from '../../protocol/blinding.js'
import { roundOf, type TokenSet } from '../../protocol/tokens.js'
import { judge } from '../../protocol/verify.js'
import type { StoreReport } from '../../stores/faults.js'
import { Faults, isDamaged } from '../../stores/faults.js'
import type { SampledObject, StoreChallenge } from '../../stores/store.js'
import { objectBytes, segmentName } from '../../stores/vault-objects.js'
import { openTokens, usesOwnTokens } from '../files/tokens.js'
import { codingOf } from '../format/coding.js'
import { type Extent, piecesOf } from '../format/extents.js'
import { segmentAt } from '../format/geometry.js'
import { flatten } from '../format/layout.js'
import type { Revision } from '../format/manifest.js'
import { manifestName, pageName } from '../format/object-names.js'
import { rowsHolding } from '../packs/ranges.js'
import { manifestBytes } from '../records/pack-records.js'
import { pageLoader, type Records, revisionOf } from '../records/revisions.js'
import { ask } from './ask.js'
import type { Inspection } from './inspection.js'
import { liveCheck } from './live-check.js'
import { DamagedRows, rowProbes } from './pack-damage.js'
import type { Probe } from './probe.js'
import { drawRanks, pickSome, rowsAt } from './sample.js'

const PAGES_PER_ROUND = 8

/** One revision under spot checks, and what they have found so far. */
export interface Subject {
  readonly revision: Revision
  /** In the order of their slots. */
  readonly extents: readonly Extent[]
  /** What `recover` needs. A challenge names these with no samples, so a store must have them at their sizes. */
  readonly manifest: SampledObject | undefined
  readonly pages: readonly SampledObject[]
  readonly faults: Faults
  /** The distinct rows of each round, added up. */
  sampledRows: number
  /** Whether a round's responses formed a codeword although some were wrong. */
  collusion: boolean
  /** For a pack of chunks: its share of the present round's sample. */
  share?: readonly number[]
  /** For a pack: the rows that hold the files in question, all of which are checked, and those found damaged. */
  readonly pack?: { readonly rows: readonly number[]; readonly damaged: DamagedRows }
}

interface Round {
  readonly subject: Subject
  readonly set: TokenSet
  readonly index: number
  readonly challenge: StoreChallenge
  readonly masks: readonly Mask[]
}

export async function subjectOf(
  context: Records,
  record: RevisionRecord,
  members?: readonly EntryRecord[],
): Promise<Subject> {
  const revision = revisionOf(context, record)
  const pages: SampledObject[] = []
  const load = pageLoader(context, (id, sealed) =>
    pages.push({ name: pageName(id), bytes: sealed.length, samples: [] }),
  )
  const extents = (await flatten(load, revision.layout)).sort((a, b) => a.slot - b.slot)
  // An unpublished manifest may be on its way, so its absence is no store's fault.
  const manifest = record.published
    ? { name: manifestName(context.keys, record), bytes: manifestBytes(record, revision), samples: [] }
    : undefined
  const findings = { faults: new Faults(), sampledRows: 0, collusion: false }
  const pack = members && { rows: rowsHolding(context.geometry, members), damaged: new DamagedRows() }
  return { revision, extents, manifest, pages, pack, ...findings }
}

/** The records that a round asks for besides its blocks: the manifest, and the next few pages. */
function recordsOf({ manifest, pages }: Subject, round: number): SampledObject[] {
  const count = Math.min(PAGES_PER_ROUND, pages.length)
  const some = Array.from({ length: count }, (_, index) => at(pages, (round * count + index) % pages.length))
  return manifest ? [manifest, ...some] : some
}

function extentAt(bySlot: readonly Extent[], slot: number): Extent | undefined {
  let low = 0
  for (let high = bySlot.length; high - low > 1; ) {
    const middle = (low + high) >>> 1
    if (at(bySlot, middle).slot <= slot) low = middle
    else high = middle
  }
  const extent = bySlot[low]
  return extent && slot >= extent.slot && slot < extent.slot + extent.rows ? extent : undefined
}

/** Turns a round's sample of slots into block addresses, which are the same on every store. Empty slots add nothing. */
function planRound(context: Records, subject: Subject, tokens: TokenRecord): Round {
  const set = openTokens(context, subject.revision, tokens)
  const { alpha, sample } = roundOf(set, tokens.spent)
  const objects = new Map<string, SampledObject & { samples: { block: number; position: number }[] }>()
  const keys = new Map<string, Uint8Array>()
  const masks: Mask[] = []
  for (const [index, slot] of sample.entries()) {
    const extent = extentAt(subject.extents, slot)
    if (!extent) continue
    const row = extent.row + slot - extent.slot
    const segment = segmentAt(context.geometry, extent.write, extent.writeRows, row)
    const name = segmentName(segment)
    const object = objects.get(name) ?? { name, bytes: objectBytes(segment.rows), samples: [] }
    objects.set(name, object)
    object.samples.push({ block: row - segment.firstRow, position: index + 1 })
    const key = keys.get(extent.write) ?? context.keys.write(extent.write)
    keys.set(extent.write, key)
    masks.push({ key, row, version: 0, position: index + 1 })
  }
  for (const { samples } of objects.values()) samples.sort((a, b) => a.block - b.block)
  const challenge = { alpha, objects: [...objects.values(), ...recordsOf(subject, tokens.spent)] }
  return { subject, set, index: tokens.spent, challenge, masks }
}

/** Durably spends a round for each subject that has one left, before anything is sent. */
async function spendRounds(context: Records, subjects: readonly Subject[]): Promise<Round[]> {
  if (subjects.length === 0) return []
  const rounds: Round[] = []
  const taken = await context.catalog.tokens.spend(subjects.map(({ revision }) => revision))
  for (const [index, tokens] of taken.entries()) {
    if (tokens) rounds.push(planRound(context, at(subjects, index), tokens))
    if (index % 8 === 7) await new Promise(setImmediate)
  }
  return rounds
}

/** Challenges the stores for rounds of precomputed tokens, with one answer for each. */
async function checkRounds(inspection: Inspection, rounds: readonly Round[]): Promise<void> {
  if (rounds.length === 0) return
  const { context, columns } = inspection
  const challenges = rounds.map(({ challenge }) => challenge)
  const asking = Promise.all(columns.map((column) => ask(inspection, column, challenges, false)))
  asking.catch(ignore)
  const parity = columns.slice(context.geometry.dataColumns).map(({ column }) => column)

  await forEachAhead(rounds.entries(), 2, async ([index, { subject, set, challenge, masks, index: round }]) => {
    const blinding = await aggregateMasksAsync(challenge.alpha, parity, masks)
    const replies = await asking
    const responses = replies.map((reply) => reply.sum(index))
    const { consistent, faulty } = judge(codingOf(context).scheme, set, round, responses, blinding)
    subject.sampledRows += masks.length
    subject.collusion ||= consistent && faulty.length > 0
    for (const column of faulty) subject.faults.add(at(replies, column).fault(index))
  })
}

/** A fresh sample of a subject's rows, for live tokens. */
function probesOf({ geometry }: Records, subject: Subject): Probe[] {
  const { extents, manifest, pages, pack } = subject
  const ranks = pack?.rows ?? subject.share ?? drawRanks(sumOf(extents, 'rows'))
  if (subject.share?.length === 0) return []
  subject.sampledRows += ranks.length
  const rows = rowsAt(piecesOf(geometry, extents), ranks)
  const records = [...(manifest ? [manifest] : []), ...pickSome(pages, PAGES_PER_ROUND)]
  const blame = (row: number | undefined, report: StoreReport | undefined, collusion: boolean): void => {
    subject.faults.add(report)
    subject.collusion ||= collusion
    if (report) pack?.damaged.add(report.column, row !== undefined && isDamaged(report) ? [row] : undefined)
  }
  const whole: Probe = { rows: pack ? [] : rows, records, blame: (...found) => blame(undefined, ...found) }
  return pack ? [whole, ...rowProbes(rows, blame)] : [whole]
}

/**
 * One sample of each subject. A large file spends a round of its own tokens. Packs, small files, and those whose tokens are
 * used up, share an answer under live tokens.
 */
export async function spotCheck(inspection: Inspection, subjects: readonly Subject[]): Promise<void> {
  const { context } = inspection
  const withRows = subjects.filter(({ extents }) => extents.length > 0)
  const rounds = await spendRounds(
    context,
    withRows.filter(({ revision }) => usesOwnTokens(revision)),
  )
  await checkRounds(inspection, rounds)
  const checked = new Set(rounds.map(({ subject }) => subject))
  const rest = withRows.filter((subject) => !checked.has(subject))
  await liveCheck(
    inspection,
    rest.flatMap((subject) => probesOf(context, subject)),
  )
}
