// Keeps parity true to a change: by amending a few pools, or by reshuffling the span when that is due.
import { addExtents, Damaged } from './batches.js'
import { bySpan, type Extent, idsOf, piecesOf, totalBlocks, totalBytes } from './extents.js'
import { type Content, type Head, type Span, spanOf, withSpan } from './format.js'
import { Layout } from './layout.js'
import { dataName } from './names.js'
import type { Operation } from './operation.js'
import { Parity } from './parity.js'
import { chooseDownload, decideGroups, decideMinimumBlocks, locateParity } from './planner.js'
import { repairSpan } from './repair.js'
import { downloadFor, idLimit, type RobustSettings, riskOf } from './shape.js'
import { notKept, rewriteSpan, runsOf } from './spans.js'
import { lossError } from './survey.js'

/** A span with this many more extents than it needs is rewritten, which keeps the head small. */
const MAX_SPARE_EXTENTS = 2048
/** So is one whose objects hold this many more dead blocks than live ones. */
const MAX_SPARE_BLOCKS = 256

export interface Changed extends Content {
  readonly reshuffled: number
}

/** What an edit does to one span. */
export interface Change {
  readonly span: Span
  readonly removed: readonly Extent[]
  readonly added: readonly Extent[]
}

interface Amendment {
  readonly span: Span
  /** All of them if absent. */
  readonly pools: readonly number[] | undefined
}

function isWasteful(settings: RobustSettings, content: Content, span: Span): boolean {
  const runs = runsOf(content.extents, span.stamp)
  const extents = runs.flat()
  const objects = new Map<string, number>()
  for (const { write, first } of piecesOf(extents)) {
    objects.set(
      dataName(write, first),
      Math.min(write.objectBlocks, write.blocks - first + (first % write.objectBlocks)),
    )
  }
  const stored = [...objects.values()].reduce((sum, blocks) => sum + blocks, 0)
  const live = totalBlocks(extents)
  return (
    extents.length - runs.length > MAX_SPARE_EXTENTS ||
    stored > 2 * live + MAX_SPARE_BLOCKS ||
    (span.groups - 1) * settings.groupData > 2 * live
  )
}

/** The paper's four algorithms, with whole pools as the unit of download. */
function poolsFor(settings: RobustSettings, span: Span, layout: Layout, ids: readonly number[]): number[] {
  const d = settings.groupParity
  const groups = decideGroups(ids, (id) => layout.groupOf(id))
  // The store may learn how many blocks changed, but not whether some share a group.
  const minimum = decideMinimumBlocks(downloadFor(settings, span, ids.length), Math.floor(span.groups / span.pools) * d)
  const needed = locateParity(groups, d, (symbol) => Math.floor(symbol / d) % span.pools)
  return chooseDownload(needed, Math.min(minimum, span.pools), span.pools)
}

/** The pools to amend, and the span with what that shows the store. `undefined` if it must be reshuffled instead. */
function planAmendment(
  op: Operation,
  settings: RobustSettings,
  content: Content,
  change: Change,
): Amendment | undefined {
  const { span, removed, added } = change
  if (span.revealed || span.ids > idLimit(settings, span.groups) || isWasteful(settings, content, span))
    return undefined
  const layout = new Layout(op.key, span)
  // A wide change would need most pools anyway, and by taking all it shows the store nothing.
  const wide = Math.max(totalBlocks(removed), totalBlocks(added)) >= span.pools
  const ids = wide ? [] : [...new Set([...idsOf(removed), ...idsOf(added)])]
  const exposed = [...new Set([...span.exposed, ...ids])].sort((a, b) => a - b)
  const live = totalBlocks(content.extents.filter((extent) => extent.span === span.stamp))
  if (riskOf(settings, span, live, layout.exposureOf(exposed)) > settings.sigma) return undefined
  return { span: { ...span, exposed }, pools: wide ? undefined : poolsFor(settings, span, layout, ids) }
}

async function amend(op: Operation, height: number, { span, pools }: Amendment, change: Change): Promise<Span> {
  const parity = new Parity(op, span, height, pools)
  if ((await parity.load()).some(({ damaged }) => damaged.length > 0)) throw new Damaged()
  await addExtents(op, parity, [...change.removed, ...change.added])
  return { ...span, parity: await parity.save() }
}

/** Tries each way in turn. The first that meets damage has the span repaired, and is tried again. */
async function despiteDamage<T>(op: Operation, head: Head, stamp: string, ways: (() => Promise<T>)[]): Promise<T> {
  let lost: ReadonlySet<number> | undefined
  for (const way of [...ways.slice(0, 1), ...ways]) {
    try {
      return await way()
    } catch (error) {
      if (!(error instanceof Damaged)) throw error
      lost ??= (await repairSpan(op, head, spanOf(head, stamp))).lost
    }
  }
  throw lost?.size ? lossError(head, stamp, lost) : notKept()
}

/** Brings the parity of `edited` up to date with the changes. */
export async function applyChanges(
  op: Operation,
  head: Head,
  edited: Content,
  changes: readonly Change[],
  record: (content: Content) => Promise<void>,
): Promise<Changed> {
  const { settings } = head
  const plans = changes.map((change) => ({ change, amendment: planAmendment(op, settings, edited, change) }))
  // The budget is charged before any pool is named, or a store could learn for nothing by making updates fail.
  let charged: Content = head
  for (const { change, amendment } of plans) {
    if (amendment && amendment.span.exposed.length > change.span.exposed.length)
      charged = withSpan(charged, amendment.span)
  }
  if (charged !== head) await record(charged)

  let content = edited
  let reshuffled = 0
  for (const { change, amendment } of plans) {
    const rewrite = async (): Promise<void> => {
      content = await rewriteSpan(op, settings, content, change.span.stamp)
      reshuffled++
    }
    const cheaply = async (): Promise<void> => {
      if (!amendment) return rewrite()
      content = withSpan(content, await amend(op, settings.groupParity, amendment, change))
    }
    // A rewrite does not need the removed blocks, so it is the way to drop lost ones.
    await despiteDamage(op, head, change.span.stamp, [cheaply, rewrite])
  }
  return { ...content, reshuffled }
}

/** Rewrites every span under a new key. */
export async function reshuffle(op: Operation, head: Head): Promise<Changed> {
  const own = bySpan(head.extents)
  let content: Content = head
  for (const { stamp } of head.spans) {
    content = await despiteDamage(op, head, stamp, [() => rewriteSpan(op, head.settings, content, stamp)])
    op.advance(totalBytes(own.get(stamp) ?? []), totalBytes(head.extents))
  }
  return { spans: content.spans, extents: content.extents, reshuffled: head.spans.length }
}
