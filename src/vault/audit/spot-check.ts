import type { RevisionRecord } from '../../catalog/records.js'
import type { TokenRecord } from '../../catalog/tokens.js'
import { forEachAhead, ignore } from '../../common/async.js'
import { at } from '../../common/check.js'
import { aggregateMasksAsync, type Mask } from '../../protocol/blinding.js'
import { roundOf, type TokenSet } from '../../protocol/tokens.js'
import { judge } from '../../protocol/verify.js'
import { Faults, fault, isDamaged } from '../../stores/faults.js'
import { answerChallenges } from '../../stores/respond.js'
import type { SampledObject, StoreAnswer, StoreChallenge } from '../../stores/store.js'
import { objectBytes, segmentName } from '../../stores/vault-objects.js'
import type { Column } from '../columns/survey.js'
import { freshTokens, openTokens } from '../files/tokens.js'
import { codingOf } from '../format/coding.js'
import type { Extent } from '../format/extents.js'
import { segmentAt } from '../format/geometry.js'
import { flatten } from '../format/layout.js'
import type { Revision } from '../format/manifest.js'
import { manifestName, pageName } from '../format/object-names.js'
import { pageLoader, type Records, revisionOf } from '../records/revisions.js'
import { Fetcher } from '../rows/fetch.js'
import { Fingerprints } from '../rows/fingerprints.js'
import type { Inspection } from './inspection.js'

/** A set is renewed while this many rounds are left, so that audits go on if the fingerprints are out of reach. */
const RESERVE_ROUNDS = 4
/** Other auditors may use up a new set before this one gets a round of it. */
const MAX_RENEWALS = 3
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
  /** Whether no token could be had, so that only reading every block can judge it. */
  tokenless: boolean
}

interface Round {
  readonly subject: Subject
  readonly set: TokenSet
  readonly index: number
  readonly challenge: StoreChallenge
  readonly masks: readonly Mask[]
}

export async function subjectOf(context: Records, record: RevisionRecord): Promise<Subject> {
  const revision = revisionOf(context, record)
  const pages: SampledObject[] = []
  const load = pageLoader(context, (id, sealed) =>
    pages.push({ name: pageName(id), bytes: sealed.length, samples: [] }),
  )
  const extents = (await flatten(load, revision.layout)).sort((a, b) => a.slot - b.slot)
  // An unpublished manifest may be on its way, so its absence is no store's fault.
  const manifest = record.published
    ? { name: manifestName(context.keys, record), bytes: record.manifest.length, samples: [] }
    : undefined
  const findings = { faults: new Faults(), sampledRows: 0, collusion: false, tokenless: false }
  return { revision, extents, manifest, pages, ...findings }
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

async function renewTokens(inspection: Inspection, subject: Subject): Promise<boolean> {
  const { context, columns, signal } = inspection
  const fetcher = new Fetcher(context, columns, { signal })
  const record = await freshTokens(new Fingerprints(fetcher), subject.revision, subject.extents)
  // Being the slowest to answer is no failure. Wrong fingerprints are.
  subject.faults.add(...fetcher.faults.list().filter(isDamaged))
  if (record) await context.catalog.tokens.replace(subject.revision, record)
  return record !== undefined
}

/** Durably spends a round for each subject, before anything is sent. */
async function spendRounds(inspection: Inspection, subjects: readonly Subject[]): Promise<Round[]> {
  const { context } = inspection
  const rounds: Round[] = []
  let waiting = subjects
  for (let renewals = 0; waiting.length > 0; renewals++) {
    const taken = await context.catalog.tokens.spend(waiting.map(({ revision }) => revision))
    for (const [index, tokens] of taken.entries()) {
      if (tokens) rounds.push(planRound(context, at(waiting, index), tokens))
      if (index % 8 === 7) await new Promise(setImmediate)
    }
    waiting = waiting.filter((_, index) => !taken[index])
    await forEachAhead(waiting, 4, async (subject) => {
      subject.tokenless = renewals === MAX_RENEWALS || !(await renewTokens(inspection, subject))
    })
    waiting = waiting.filter((subject) => !subject.tokenless)
  }
  return rounds
}

async function ask(
  inspection: Inspection,
  column: Column,
  rounds: readonly Round[],
): Promise<(StoreAnswer | undefined)[]> {
  if (!inspection.reaches(column)) return []
  // One store for each turn of the event loop: every thread that is woken can take this one's core for a while.
  for (let turn = 0; turn < column.column; turn++) await new Promise(setImmediate)
  try {
    const challenges = rounds.map(({ challenge }) => challenge)
    const { answers, bytesMoved } = await answerChallenges(column.store, challenges, { signal: inspection.signal })
    if (column.store.respond) inspection.bytesMoved += bytesMoved
    return answers
  } catch (error) {
    const failure = inspection.failed(column, error)
    for (const { subject } of rounds) subject.faults.add(failure)
    return []
  }
}

/** One round of challenge and response for each subject, with one call to each store. */
export async function spotCheck(inspection: Inspection, subjects: readonly Subject[]): Promise<void> {
  const { context, columns } = inspection
  const rounds = await spendRounds(
    inspection,
    subjects.filter((s) => s.extents.length > 0 && !s.tokenless),
  )
  if (rounds.length === 0) return
  const asking = Promise.all(columns.map((column) => ask(inspection, column, rounds)))
  asking.catch(ignore)
  const parity = columns.slice(context.geometry.dataColumns).map(({ column }) => column)

  await forEachAhead(rounds.entries(), 2, async ([index, { subject, set, challenge, masks, index: round }]) => {
    const blinding = await aggregateMasksAsync(challenge.alpha, parity, masks)
    const answers = (await asking).map((ofColumn) => ofColumn[index])
    const responses = answers.map((answer) => (typeof answer === 'string' ? undefined : answer))
    const { consistent, faulty } = judge(codingOf(context).scheme, set, round, responses, blinding)
    subject.sampledRows += masks.length
    subject.collusion ||= consistent && faulty.length > 0
    for (const column of faulty.map((number) => at(columns, number))) {
      const answer = answers[column.column]
      if (answer === undefined) subject.faults.add(column.fault)
      else if (answer === 'missing')
        subject.faults.add(fault(column, answer, 'it lacks a sampled segment or its manifest'))
      else if (answer === 'corrupt')
        subject.faults.add(fault(column, answer, 'an object is unreadable or the wrong size'))
      else subject.faults.add(fault(column, 'corrupt', 'its response does not match the token'))
    }
  })

  const low = rounds.filter(({ set, index }) => set.rounds - index - 1 <= RESERVE_ROUNDS)
  await forEachAhead(low, 4, ({ subject }) => renewTokens(inspection, subject))
}
