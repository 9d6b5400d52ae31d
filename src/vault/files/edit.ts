import type { EntryRecord } from '../../catalog/entries.js'
import type { CallOptions } from '../../common/async.js'
import { checkInteger } from '../../common/check.js'
import { pastTheEnd } from '../../common/file-names.js'
import { sumOf } from '../../common/numbers.js'
import { chunksOf, type Source, withProgress } from '../../common/source.js'
import type { StoreReport } from '../../stores/faults.js'
import type { Connected } from '../columns/store-list.js'
import { type Extent, inheritSlots, renumber } from '../format/extents.js'
import { flatten, type Layout, type Split, splitLayout } from '../format/layout.js'
import type { Revision } from '../format/manifest.js'
import { inTurn } from '../packs/turns.js'
import { versionInfo } from '../records/file-info.js'
import { checkName } from '../records/names.js'
import { pageLoader, recordOf } from '../records/revisions.js'
import { isEntry, oldestKept, pickVersion } from '../records/versions.js'
import { RowReader } from '../rows/row-reader.js'
import { type Change, type WriteResult, withChange, writeResult } from '../write/change.js'
import { storeVersion } from './put.js'
import { type ReadOptions, readChunks } from './read.js'
import { amendedTokens, covers, freshTokens, isSparse, openTokens } from './tokens.js'

export interface EditOptions extends CallOptions, Pick<ReadOptions, 'onFault'> {}

/** Every edit takes some bytes out at an offset and puts others in. */
interface Splice {
  readonly offset: number | 'end'
  /** `as many` takes out as many bytes as are put in, or all that there are. */
  readonly remove: number | 'as many'
  readonly data: Source
}

const ZEROS = new Uint8Array(1 << 16)

function* zeros(length: number): Generator<Uint8Array> {
  for (let left = length; left > 0; left -= ZEROS.length) yield ZEROS.subarray(0, left)
}

/** Overwrites from `offset`, and grows the file if the data runs past its end. */
export async function update(
  context: Connected,
  name: string,
  offset: number,
  data: Source,
  options?: EditOptions,
): Promise<WriteResult> {
  return edit(context, name, { offset: checkInteger('offset', offset), remove: 'as many', data }, options)
}

export async function append(
  context: Connected,
  name: string,
  data: Source,
  options?: EditOptions,
): Promise<WriteResult> {
  return edit(context, name, { offset: 'end', remove: 0, data }, options)
}

export async function insert(
  context: Connected,
  name: string,
  offset: number,
  data: Source,
  options?: EditOptions,
): Promise<WriteResult> {
  return edit(context, name, { offset: checkInteger('offset', offset), remove: 0, data }, options)
}

export async function cut(
  context: Connected,
  name: string,
  offset: number,
  length: number,
  options?: EditOptions,
): Promise<WriteResult> {
  return edit(
    context,
    name,
    { offset: checkInteger('offset', offset), remove: checkInteger('length', length), data: [] },
    options,
  )
}

export async function zero(
  context: Connected,
  name: string,
  offset: number,
  length: number,
  options?: EditOptions,
): Promise<WriteResult> {
  const remove = checkInteger('length', length)
  return edit(context, name, { offset: checkInteger('offset', offset), remove, data: zeros(length) }, options)
}

function edit(context: Connected, name: string, splice: Splice, options: EditOptions = {}): Promise<WriteResult> {
  const chunks = withProgress(chunksOf(splice.data, options.signal), splice.data, options.onProgress)
  const id = context.keys.fileId(checkName(name))
  const apply = async (change: Change): Promise<WriteResult> => {
    const old = pickVersion(context, name, change.named)
    const info = versionInfo(name, old)
    const { size } = info
    const offset = splice.offset === 'end' ? size : splice.offset
    if (offset > size) throw pastTheEnd(name, size, `Offset ${offset}`)
    if (splice.remove !== 'as many' && splice.remove > size - offset) {
      throw pastTheEnd(name, size, `The end of ${splice.remove} bytes from offset ${offset}`)
    }
    change.require(context.geometry.dataColumns + 1)
    try {
      const first = await chunks.next()
      if (first.done && (splice.remove === 0 || splice.remove === 'as many')) return writeResult(info, [], true)
      const spliced: Spliced = async function* (head, tail) {
        yield* head
        let added = 0
        for (let next = first; !next.done; next = await chunks.next()) {
          added += next.value.length
          yield next.value
        }
        yield* tail(Math.min(size, offset + (splice.remove === 'as many' ? added : splice.remove)))
      }
      return await (isEntry(old)
        ? editPacked(change, old, offset, spliced, options)
        : editRows(change, name, old, offset, spliced))
    } finally {
      await chunks.return(undefined)
    }
  }
  return inTurn(context, name, options.signal, () => withChange(context, { id, name }, options, apply))
}

/** An edit's data, between the old bytes before it and the old bytes from the `end` of what it takes out. */
type Spliced = (
  head: AsyncIterable<Uint8Array>,
  tail: (end: number) => AsyncIterable<Uint8Array>,
) => AsyncGenerator<Uint8Array>

/** A packed file is small, so all of it is written again. The bytes that go are not read, since they may be lost. */
function editPacked(
  change: Change,
  old: EntryRecord,
  offset: number,
  spliced: Spliced,
  options: EditOptions,
): Promise<WriteResult> {
  const { name, version, mode } = old
  const told = new Set<number>()
  const onFault = (fault: StoreReport): void => {
    if (!told.has(fault.column)) options.onFault?.(fault)
    told.add(fault.column)
  }
  const read = (range: ReadOptions): AsyncIterable<Uint8Array> =>
    readChunks(change.context, name, { ...range, version, onFault, signal: change.signal })
  for (const { fault } of change.columns) if (fault) told.add(fault.column)
  return storeVersion(
    change,
    name,
    spliced(read({ length: offset }), (end) => read({ offset: end })),
    { mode },
  )
}

async function editRows(
  change: Change,
  name: string,
  old: Revision,
  offset: number,
  spliced: Spliced,
): Promise<WriteResult> {
  const { incomplete } = recordOf(change.context, name, change.state)
  change.tagged = old.public
  const rewritten = await rewriteRows(change, old, offset, spliced)
  const id = change.nextVersion()
  const draft = {
    ...old,
    ...id,
    name,
    oldest: oldestKept(change.context, id.version, old.oldest),
    modifiedMs: undefined,
  }
  const { revision, tokens } = await placeRows(change, old, draft, rewritten)
  return change.commitVersion(revision, { tokens, incomplete })
}

/** The rows that an edit replaces, within their layout, and the rows that it wrote in their place. */
interface Rewritten extends Split {
  readonly written: Extent
}

/** Writes the data between what is left of the rows at its two ends. */
async function rewriteRows(change: Change, old: Revision, offset: number, spliced: Spliced): Promise<Rewritten> {
  const { geometry } = change.context
  const split = (from: number, to: number): Promise<Split> =>
    splitLayout(geometry, pageLoader(change.context), old.layout, from, to)
  const reader = new RowReader(change.fingerprints)
  // The row before the offset is rewritten too unless it is full and ends there, so that appends fill rows.
  const previous = await split(Math.max(0, offset - 1), offset)
  const start = offset - previous.start === geometry.rowBytes ? offset : previous.start
  let replaced = previous
  async function* tail(end: number): AsyncGenerator<Uint8Array> {
    replaced = await split(start, end)
    yield* reader.range(old, end, start + sumOf(replaced.extents, 'bytes'))
  }
  const run = await change.rows.add(spliced(reader.range(old, start, offset), tail))
  return { ...replaced, written: { ...(await change.rows.finish()), ...run, slot: 0 } }
}

/** Gives the new rows their slots, and amends the tokens; or makes new ones if the slots require it. */
async function placeRows<Draft extends Revision>(
  change: Change,
  old: Revision,
  draft: Draft,
  { before, extents: replaced, after, written }: Rewritten,
) {
  const { context, fingerprints } = change
  const placed = inheritSlots(context.geometry, written, replaced, old.nextSlot)
  const layout: Layout = [...before, ...placed, ...after]
  const rows = sumOf(layout, 'rows')
  const nextSlot = old.nextSlot + Math.max(0, written.rows - sumOf(replaced, 'rows'))

  const record = await context.catalog.tokens.read(old)
  const set = record && openTokens(context, old, record)
  if (record && set && covers(set, rows, nextSlot)) {
    const tokens = await amendedTokens(fingerprints, { key: old, record, set }, draft, [...replaced, ...placed])
    return { revision: { ...draft, nextSlot, layout: change.pack(layout) }, tokens }
  }
  const sparse = isSparse(rows, nextSlot)
  // A file that had no tokens gets them when it is next read in full, so that a small edit stays cheap.
  if (!record && !sparse) return { revision: { ...draft, nextSlot, layout: change.pack(layout) }, tokens: undefined }

  const all = await flatten(pageLoader(context), layout)
  const extents = sparse ? renumber(context.geometry, all) : all
  const revision = { ...draft, nextSlot: sparse ? rows : nextSlot, layout: change.pack(sparse ? extents : layout) }
  const fresh = await freshTokens(fingerprints, revision, extents)
  return { revision, tokens: fresh && { record: fresh } }
}
