import { randomBytes } from 'node:crypto'
import { forEachAhead } from '../common/async.js'
import { at } from '../common/check.js'
import { KEY_BYTES } from '../common/crypto.js'
import { codeOf, messageOf } from '../common/errors.js'
import { openSlots, permutation, SLOT_BYTES } from '../kernels/robust.js'
import { gatherBlocks } from '../stores/gather.js'
import { type ByteRange, bySpan, type Extent, piecesOf, rangesOf, totalBlocks, totalBytes } from './extents.js'
import type { Head, Span } from './head-format.js'
import { type BlockObject, dataObject } from './object-names.js'
import { type Condition, conditionOf, type Operation, slotsAt } from './operation.js'
import { objectOfPool } from './parity.js'
import { Layout } from './secret-layout.js'
import { riskOf } from './shape-and-risk.js'
import { checkRecords, type StoredHead } from './stored-heads.js'
import { surveySpan } from './survey.js'
import type { RobustAudit } from './types.js'

/** The blocks asked for in one call, which has one deadline. */
const GATHER_BLOCKS = 1024

/** What checking the data and parity blocks found. */
interface Findings {
  checkedBlocks: number
  damagedBlocks: number
  readonly faults: Map<string, Condition>
  readonly lost: ByteRange[]
}

/** Blocks of one object, by their numbers. */
interface Sample {
  readonly object: BlockObject
  readonly blocks: Uint32Array
}

/** Neighbouring blocks of one object. */
interface Stretch {
  readonly object: BlockObject
  readonly first: number
  readonly count: number
}

/**
 * A fresh random sample of `samples` different blocks of the stretches, or all of them if there are fewer. It is sorted
 * in stored order.
 */
function* draw(stretches: readonly Stretch[], samples: number): Generator<Sample> {
  const total = stretches.reduce((sum, { count }) => sum + count, 0)
  const chosen = permutation(randomBytes(KEY_BYTES), 0, total).slice(0, samples).sort()
  let [next, start] = [0, 0]
  for (const { object, first, count } of stretches) {
    const from = next
    while (next < chosen.length && at(chosen, next) < start + count) next++
    if (next > from) yield { object, blocks: chosen.slice(from, next).map((index) => first + index - start) }
    start += count
  }
}

function* inCalls(samples: Iterable<Sample>): Generator<Sample[]> {
  let call: Sample[] = []
  let count = 0
  for (const { object, blocks } of samples) {
    for (let from = 0; from < blocks.length; ) {
      const part = blocks.subarray(from, from + GATHER_BLOCKS - count)
      call.push({ object, blocks: part })
      from += part.length
      count += part.length
      if (count < GATHER_BLOCKS) continue
      yield call
      call = []
      count = 0
    }
  }
  if (count > 0) yield call
}

async function check(op: Operation, samples: readonly Sample[], findings: Findings): Promise<void> {
  const reads = samples.map(({ object, blocks }) => ({
    name: object.name,
    offsets: Array.from(blocks, (block) => (block - object.first) * SLOT_BYTES),
  }))
  const gathered = await gatherBlocks(op.store, reads, SLOT_BYTES, { signal: op.signal })
  op.bytesRead += gathered.blocks.length
  let start = 0
  for (const [index, { object, blocks }] of samples.entries()) {
    const condition = conditionOf(object, at(gathered.sizes, index))
    if (condition !== 'whole') findings.faults.set(object.name, condition)
    const damaged = await openSlots(object.key, blocks, slotsAt(gathered.blocks, start, start + blocks.length))
    findings.damagedBlocks += damaged.length
    findings.checkedBlocks += blocks.length
    start += blocks.length
  }
}

function* samplesOf(op: Operation, head: Head, span: Span, extents: readonly Extent[]): Generator<Sample> {
  const data = Array.from(piecesOf(extents), (piece) => ({
    ...piece,
    object: dataObject(op.key, piece.write, piece.first),
  }))
  const parity = span.parity.map((_, pool) => {
    const object = objectOfPool(op.key, span, pool, head.settings.groupParity)
    return { object, first: 0, count: object.blocks }
  })
  yield* draw(data, span.samples)
  yield* draw(parity, span.samples)
}

/** Checks a fresh sample of each span's data and parity, or all of it. */
async function inspect(op: Operation, head: Head, full: boolean): Promise<Findings> {
  const findings: Findings = { checkedBlocks: 0, damagedBlocks: 0, faults: new Map(), lost: [] }
  const lost = new Map<string, ReadonlySet<number>>()
  const [own, size] = [bySpan(head.extents), totalBytes(head.extents)]
  for (const span of head.spans) {
    const extents = own.get(span.stamp) ?? []
    if (!full) {
      await forEachAhead(inCalls(samplesOf(op, head, span, extents)), 2, (call) => check(op, call, findings))
      op.advance(totalBytes(extents), size)
      continue
    }
    const survey = await surveySpan(op, head, span, ({ pieces }) => op.advance(totalBytes(pieces), size))
    findings.checkedBlocks += totalBlocks(extents) + span.groups * head.settings.groupParity
    findings.damagedBlocks += survey.healed.size + survey.lost.size
    for (const { damaged } of survey.pools) findings.damagedBlocks += damaged.length
    for (const [name, condition] of survey.faults) findings.faults.set(name, condition)
    lost.set(span.stamp, survey.lost)
  }
  return { ...findings, lost: rangesOf(head.extents, lost) }
}

/** The sum of the spans' risks, given all that the store may have learned about their groups. */
function riskOfFile(key: Uint8Array, head: Head): number {
  const own = bySpan(head.extents)
  const risks = head.spans.map((span) => {
    if (span.revealed) return 1
    const exposure = new Layout(key, span).exposureOf(span.exposed)
    return riskOf(head.settings, span, totalBlocks(own.get(span.stamp) ?? []), exposure)
  })
  return Math.min(
    1,
    risks.reduce((sum, risk) => sum + risk, 0),
  )
}

export async function auditFile(op: Operation, stored: StoredHead, full: boolean): Promise<RobustAudit> {
  const records = await checkRecords(op, stored)
  const { faults, ...found } = await inspect(op, stored.head, full)
  const damaged = new Map([...records, ...faults])
  const ok = damaged.size + found.damagedBlocks === 0
  return {
    ok,
    status: ok ? 'ok' : [...damaged.values()].includes('missing') ? 'missing' : 'corrupt',
    ...found,
    damagedObjects: [...damaged.keys()].sort(),
    bytesMoved: op.bytesRead,
    risk: full ? 0 : riskOfFile(op.key, stored.head),
  }
}

/** The report for an error that is the store's doing, or `undefined` for any other. */
export function failedAudit(error: unknown, size: number): RobustAudit | undefined {
  const code = codeOf(error)
  const unreachable = code === 'STORE_UNREACHABLE' || code === 'STORE_DENIED'
  if (!unreachable && code !== 'DATA_LOST' && code !== 'STORE_FAULT') return undefined
  return {
    ok: false,
    status: unreachable ? 'unreachable' : 'corrupt',
    reason: messageOf(error),
    checkedBlocks: 0,
    damagedBlocks: 0,
    damagedObjects: [],
    lost: code === 'DATA_LOST' && size > 0 ? [{ offset: 0, length: size }] : [],
    bytesMoved: 0,
    risk: 1,
  }
}
