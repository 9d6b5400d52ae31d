// Brings parity up to date after an edit. Usually that means amending the few pools that hold the changed blocks'
// groups. A span that has used up its update budget, or has grown wasteful, is reshuffled instead.

import { bySpan, type Extent, idsOf, piecesOf, totalBlocks, totalBytes } from './extents.js'
import { type Content, type Head, type Span, spanOf, withSpan } from './head-format.js'
import { dataName } from './object-names.js'
import type { Operation } from './operation.js'
import { chooseDownload, decideGroups, decideMinimumBlocks, locateParity } from './paper-formulas.js'
import { Parity } from './parity.js'
import { addExtents, Damaged } from './read-batches.js'
import { writeBack } from './repair.js'
import { Layout } from './secret-layout.js'
import { downloadFor, idLimit, type RobustSettings, riskOf } from './shape-and-risk.js'
import { lossError, surveySpan } from './survey.js'
import { blameStore, rewriteSpan, runsOf } from './write-spans.js'

/** A span with this many more extents than it needs is rewritten, which keeps the head small. */
const MAX_SPARE_EXTENTS = 2048
/** A span is also rewritten once its objects hold this many more dead blocks than live ones. */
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
  /** With the changed blocks counted as exposed. */
  readonly span: Span
  /** Whether that takes the risk above sigma, so that the span must be reshuffled after all. */
  readonly overBudget: boolean
  /** The pools to read and write again, or `undefined` for all of them. */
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

/**
 * Plans the amendment of a span's parity. Gives `undefined` if the span must be reshuffled whichever pools the changed
 * blocks are in.
 */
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
  const overBudget = riskOf(settings, span, live, layout.exposureOf(exposed)) > settings.sigma
  return { span: { ...span, exposed }, overBudget, pools: wide ? undefined : poolsFor(settings, span, layout, ids) }
}

async function amend(op: Operation, height: number, { span, pools }: Amendment, change: Change): Promise<Span> {
  const parity = new Parity(op, span, height, pools)
  if ((await parity.load()).some(({ damaged }) => damaged.length > 0)) throw new Damaged()
  await addExtents(op, parity, [...change.removed, ...change.added])
  return { ...span, parity: await parity.save() }
}

/** Gives `undefined` if the work meets damage. */
function unlessDamaged<T>(work: Promise<T>): Promise<T | undefined> {
  return work.catch((error) => (error instanceof Damaged ? undefined : Promise.reject(error)))
}

/**
 * Carries out one span's change: by its amendment, or by a reshuffle if it has none. If that meets damage, the span is
 * repaired and the work is tried again.
 */
async function changeSpan(
  op: Operation,
  head: Head,
  content: Content,
  change: Change,
  amendment?: Amendment,
): Promise<Changed> {
  const { stamp } = change.span
  const rewrite = async (substitutes?: ReadonlyMap<number, Uint8Array>): Promise<Changed> => ({
    ...(await rewriteSpan(op, head.settings, content, stamp, substitutes)),
    reshuffled: 1,
  })
  const asPlanned = async (): Promise<Changed> =>
    amendment
      ? { ...withSpan(content, await amend(op, head.settings.groupParity, amendment, change)), reshuffled: 0 }
      : rewrite()
  const changed = await unlessDamaged(asPlanned())
  if (changed) return changed

  const survey = await surveySpan(op, head, spanOf(head, stamp))
  if (survey.lost.size === 0) {
    await writeBack(op, survey)
    return (await unlessDamaged(asPlanned())) ?? rewrite().catch(blameStore)
  }
  // Writing back only what can be rebuilt would show the store the lost groups, so nothing is written back. A change
  // that removes every lost block can still go on: its reshuffle takes the rebuilt blocks from memory.
  const removed = new Set(idsOf(change.removed))
  if ([...survey.lost].some((id) => !removed.has(id))) throw lossError(head, stamp, survey.lost)
  // New blocks take the ids of removed ones, and must never be given their bytes.
  const kept = [...survey.healed].filter(([id]) => !removed.has(id))
  return rewrite(new Map(kept.map(([id, block]) => [id, block.slice()]))).catch(blameStore)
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
  // The budget is charged before any pool is named, or a store could learn for nothing by making updates fail. A change
  // that is over budget is charged too: its reshuffle tells the store that the block lies in a crowded pool.
  let charged: Content = head
  for (const { change, amendment } of plans) {
    if (amendment && amendment.span.exposed.length > change.span.exposed.length)
      charged = withSpan(charged, amendment.span)
  }
  if (charged !== head) await record(charged)

  let content = edited
  let reshuffled = 0
  for (const { change, amendment } of plans) {
    const changed = await changeSpan(op, head, content, change, amendment?.overBudget ? undefined : amendment)
    content = changed
    reshuffled += changed.reshuffled
  }
  return { ...content, reshuffled }
}

/** Rewrites every span under a new key. */
export async function reshuffle(op: Operation, head: Head): Promise<Changed> {
  const own = bySpan(head.extents)
  let content: Content = head
  for (const span of head.spans) {
    content = await changeSpan(op, head, content, { span, removed: [], added: [] })
    op.advance(totalBytes(own.get(span.stamp) ?? []), totalBytes(head.extents))
  }
  return { spans: content.spans, extents: content.extents, reshuffled: head.spans.length }
}
