import { randomBytes } from 'node:crypto'
import { collect, mapAhead } from '../../common/async.js'
import { at } from '../../common/check.js'
import { ELEMENT_BYTES } from '../../kernels/tokens.js'
import { judgeLive, type LiveSample } from '../../protocol/live.js'
import { isDamaged, type StoreReport } from '../../stores/faults.js'
import type { SampledObject, StoreChallenge } from '../../stores/store.js'
import { objectBytes, segmentName } from '../../stores/vault-objects.js'
import type { Column } from '../columns/survey.js'
import { codingOf } from '../format/coding.js'
import type { Secrets } from '../format/keys.js'
import { ask, type Reply } from './ask.js'
import type { Inspection } from './inspection.js'
import type { Probe } from './probe.js'
import { joinRows } from './probe.js'
import { pickSome } from './sample.js'
import { checkAnswerByTrailers, checkTrailer } from './trailer-check.js'

/** The rows and records that share one answer, about. It is what a server takes in one request. */
const MAX_WEIGHT = 3500
/** A wrong sum is cut in this many. Four takes as many answers as two, in half the round trips. */
const PARTS = 4

/** One challenge over some probes, with a fresh α. */
interface Question {
  readonly probes: readonly Probe[]
  readonly challenge: StoreChallenge
  readonly samples: readonly LiveSample[]
}

/** Probes whose sum a store got wrong. */
interface Wrong {
  readonly probes: readonly Probe[]
  readonly report: StoreReport | undefined
  readonly collusion: boolean
}

interface Verdict {
  /** By column, for the stores that were asked. */
  readonly wrong: ReadonlyMap<number, Wrong>
  /** Whether the answers that passed contradict one another, so that one of them is wrong all the same. */
  readonly disputed: boolean
}

function questionOf({ keys }: Secrets, probes: readonly Probe[]): Question {
  const objects: SampledObject[] = []
  const samples: LiveSample[] = []
  const writeKeys = new Map<string, Uint8Array>()
  for (const { segment, blocks } of joinRows(probes)) {
    const key = writeKeys.get(segment.write) ?? keys.write(segment.write)
    writeKeys.set(segment.write, key)
    const own = blocks.map((block, index) => ({ block, position: samples.length + index + 1 }))
    objects.push({ name: segmentName(segment), bytes: objectBytes(segment.rows), samples: own })
    for (const { block, position } of own) {
      samples.push({ key, row: segment.firstRow + block, version: 0, segment: segment.index, block, position })
    }
  }
  objects.push(...probes.flatMap(({ records }) => records))
  return { probes, challenge: { alpha: randomBytes(ELEMENT_BYTES), objects }, samples }
}

function* groupsOf(probes: readonly Probe[]): Generator<Probe[]> {
  let group: Probe[] = []
  let weight = 0
  for (const probe of probes) {
    group.push(probe)
    weight += probe.rows.reduce((sum, { blocks }) => sum + blocks.length, probe.records.length)
    if (weight < MAX_WEIGHT) continue
    yield group
    ;[group, weight] = [[], 0]
  }
  if (group.length > 0) yield group
}

function cut(probes: readonly Probe[], parts: number): Probe[][] {
  const size = Math.ceil(probes.length / parts)
  return Array.from({ length: Math.ceil(probes.length / size) }, (_, part) =>
    probes.slice(part * size, (part + 1) * size),
  )
}

async function judgeAll(
  { context }: Inspection,
  questions: readonly Question[],
  replies: readonly (Reply | undefined)[],
): Promise<Verdict[]> {
  const { scheme } = codingOf(context)
  const judge = async ([index, { probes, challenge, samples }]: [number, Question]): Promise<Verdict> => {
    const sums = replies.map((reply) => reply?.sum(index))
    const { consistent, faulty, disputed } = await judgeLive(scheme, challenge.alpha, samples, sums)
    // Right blocks with damaged fingerprints form a codeword too. A wrong codeword differs in more than k columns.
    const collusion = consistent && faulty.length > context.geometry.parityColumns
    const asked = faulty.filter((column) => replies[column])
    const wrong = new Map(asked.map((column) => [column, { probes, collusion, report: replies[column]?.fault(index) }]))
    return { wrong, disputed }
  }
  return collect(mapAhead(questions.entries(), 2, judge))
}

/**
 * Asks one store about smaller and smaller parts of the sums that it got wrong, until each wrong one is a single probe.
 * That takes fewer than two answers for each probe. A store that has to be read is asked about every probe at once,
 * since each step would read the blocks again.
 */
async function trace(
  inspection: Inspection,
  column: Column,
  wrong: readonly Wrong[],
  remotely: boolean,
): Promise<void> {
  const blame = ({ probes, report, collusion }: Wrong): void => {
    for (const probe of probes) probe.blame(report, collusion)
  }
  const isTraceable = ({ probes, report }: Wrong): boolean =>
    probes.length > 1 && report !== undefined && isDamaged(report)
  const open = wrong.filter(isTraceable)
  wrong.filter((each) => !isTraceable(each)).forEach(blame)
  if (open.length === 0) return
  const parts = open.map(({ probes }) => cut(probes, remotely ? PARTS : probes.length))
  const questions = parts.flat().map((probes) => questionOf(inspection.context, probes))
  const reply = await ask(
    inspection,
    column,
    questions.map(({ challenge }) => challenge),
    true,
  )
  const replies = inspection.columns.map((each) => (each === column ? reply : undefined))
  const verdicts = await judgeAll(inspection, questions, replies)
  const narrowed = open.flatMap((whole, index) => {
    const failed = verdicts.splice(0, at(parts, index).length).flatMap(({ wrong }) => wrong.get(column.column) ?? [])
    const damaged = failed.filter(({ report }) => report && isDamaged(report))
    // The wrong answer stands even if the store now answers rightly, or not at all. Every part is then under suspicion.
    if (damaged.length === 0) blame(whole)
    return damaged.map((part) => ({ ...part, collusion: whole.collusion }))
  })
  await trace(inspection, column, narrowed, remotely)
}

/** Challenges every store with live tokens, with many probes to an answer, and blames the probes that a store fails. */
export async function liveCheck(inspection: Inspection, probes: readonly Probe[]): Promise<void> {
  if (probes.length === 0) return
  const { context, columns } = inspection
  const questions = [...groupsOf(probes)].map((group) => questionOf(context, group))
  const challenges = questions.map(({ challenge }) => challenge)
  const replies = await Promise.all(columns.map((column) => ask(inspection, column, challenges, true)))
  const verdicts = await judgeAll(inspection, questions, replies)
  // Stores that all change their first elements alike raise no dispute. Only a trailer shows that, so one is always read.
  const withRows = probes.filter(({ rows }) => rows.length > 0)
  const spots = pickSome(withRows, 1).flatMap((probe) => pickSome(probe.rows, 1).map((rows) => ({ probe, rows })))
  const follow = async (column: Column, index: number): Promise<void> => {
    const reply = at(replies, index)
    const wrong = verdicts.flatMap((verdict) => verdict.wrong.get(index) ?? [])
    await trace(inspection, column, wrong, reply.remotely)
    for (const [number, { probes, challenge }] of questions.entries()) {
      const [verdict, answer] = [at(verdicts, number), reply.sum(number)]
      if (!answer || !verdict.disputed || verdict.wrong.has(index)) continue
      await checkAnswerByTrailers(inspection, column, probes, challenge.alpha, answer)
    }
    if (wrong.length === 0) for (const { probe, rows } of spots) await checkTrailer(inspection, column, probe, rows)
  }
  await Promise.all(columns.map(follow))
}
