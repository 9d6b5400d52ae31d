// Every edit is a splice: some blocks go, and new ones are written in their place.
import { invalid } from '../common/check.js'
import { bySpan, type Extent, partOf, select, totalBlocks, totalBytes } from './extents.js'
import { type Content, type Head, type Span, spanOf } from './head-format.js'
import type { Operation } from './operation.js'
import { readRange } from './read.js'
import { idLimit, type RobustSettings } from './shape-and-risk.js'
import { applyChanges, type Change, type Changed } from './update-parity.js'
import { protect, writeStream } from './write-spans.js'

export interface Splice {
  readonly offset: number | 'end'
  /** How many bytes to take out. 'as many' takes out as many as `chunks` brings in, which overwrites. */
  readonly remove: number | 'as many'
  readonly chunks?: AsyncIterable<Uint8Array>
}

/** Gives new blocks the ids of removed ones, so that they stay in the same groups, and then unused ids. */
function adopt(span: Span, removed: readonly Extent[], loose: readonly Extent[]): Change {
  const vacant = removed.map(({ firstId, count }) => ({ firstId, count })).reverse()
  const unused = { firstId: span.ids, count: Number.POSITIVE_INFINITY }
  const added: Extent[] = []
  for (const extent of loose) {
    for (let from = 0; from < extent.count; ) {
      const ids = vacant.at(-1) ?? unused
      const count = Math.min(ids.count, extent.count - from)
      added.push({ ...partOf(extent, from, from + count), span: span.stamp, firstId: ids.firstId })
      from += count
      ids.firstId += count
      ids.count -= count
      if (ids.count === 0) vacant.pop()
    }
  }
  return { span: { ...span, ids: unused.firstId }, removed, added }
}

/** Whether a span should take the added blocks. Even a full span takes a few, by making its groups longer. */
function hasRoom(settings: RobustSettings, { span, added }: Change, surviving: number): boolean {
  if (surviving + totalBlocks(added) <= settings.spanBlocks) return true
  return span.ids <= idLimit(settings, span.groups) && totalBlocks(added) <= Math.ceil(settings.spanBlocks / 8)
}

/**
 * The bytes that replace the touched blocks: the kept start of the first block, the new data, and the kept end of the
 * last. An overwrite moves `range.end` as its data arrives, so that is final only once this has ended.
 */
async function* replacement(
  op: Operation,
  head: Head,
  { remove, chunks }: Splice,
  range: { readonly start: number; end: number },
): AsyncGenerator<Uint8Array> {
  const size = totalBytes(head.extents)
  const before = (): AsyncGenerator<Uint8Array> =>
    readRange(op, head, totalBytes(select(head.extents, range.start, range.start).before), range.start)
  let begun = false
  for await (const chunk of chunks ?? []) {
    if (!begun) yield* before()
    begun = true
    yield chunk
    op.advance(chunk.length, undefined)
    if (remove === 'as many') range.end = Math.min(size, range.end + chunk.length)
  }
  if (!begun && range.end === range.start) return
  if (!begun) yield* before()
  yield* readRange(op, head, range.end, size - totalBytes(select(head.extents, range.end, range.end).after))
}

/**
 * Writes an edit's data and parity, and gives the content for the next head, or `undefined` if nothing changes.
 * `record` commits a head before that, to charge the update budget.
 */
export async function splice(
  op: Operation,
  head: Head,
  edit: Splice,
  record: (content: Content) => Promise<void>,
): Promise<Changed | undefined> {
  const { settings } = head
  const size = totalBytes(head.extents)
  const start = edit.offset === 'end' ? size : edit.offset
  if (start > size) throw invalid('offset', `at most the file's size, ${size}`, start)
  const range = { start, end: start + (edit.remove === 'as many' ? 0 : edit.remove) }
  if (range.end > size) throw invalid('length', `at most the ${size - start} bytes after the offset`, edit.remove)

  const written = await writeStream(op, settings, replacement(op, head, edit, range), () => 0)
  if (range.end === start && written.extents.length + written.loose.length === 0) return undefined
  const { before, inside, after } = select(head.extents, start, range.end)
  const [removed, surviving] = [bySpan(inside), bySpan([...before, ...after])]
  const spans = [...head.spans.filter(({ stamp }) => surviving.has(stamp)), ...written.spans]

  const neighbours = [inside[0], before.at(-1), after[0]].map((extent) => extent?.span)
  const home = [...neighbours, head.spans.at(-1)?.stamp]
    .filter((stamp): stamp is string => written.loose.length > 0 && stamp !== undefined && surviving.has(stamp))
    .map((stamp) => adopt(spanOf(head, stamp), removed.get(stamp) ?? [], written.loose))
    .find((change) => hasRoom(settings, change, totalBlocks(surviving.get(change.span.stamp) ?? [])))
  if (!home && written.loose.length > 0) spans.push(await protect(op, settings, written.loose))

  const extents = [...before, ...written.extents, ...(home?.added ?? written.loose), ...after]
  const changes = spans.flatMap((span): Change[] => {
    const own = removed.get(span.stamp)
    if (span.stamp === home?.span.stamp) return [home]
    return own ? [{ span, removed: own, added: [] }] : []
  })
  return applyChanges(op, head, { spans, extents }, changes, record)
}
