// A file is a list of extents, each a run of stored blocks. These functions measure and cut such lists.
import { BLOCK_BYTES } from '../kernels/robust.js'

/** Blocks sealed under one key, in objects of `objectBlocks` each. */
export interface Write {
  readonly stamp: string
  readonly blocks: number
  readonly objectBlocks: number
}

/** Neighbouring blocks of a write that are also neighbours in the file, and have consecutive ids in one span. */
export interface Extent {
  /** The span's stamp. */
  readonly span: string
  readonly firstId: number
  readonly write: Write
  readonly first: number
  readonly count: number
  /** The bytes of the file in the last block. The others are full. */
  readonly fill: number
}

export interface ByteRange {
  readonly offset: number
  readonly length: number
}

export function bytesOf({ count, fill }: Extent): number {
  return (count - 1) * BLOCK_BYTES + fill
}

export function totalBytes(extents: readonly Extent[]): number {
  return extents.reduce((sum, extent) => sum + bytesOf(extent), 0)
}

export function totalBlocks(extents: readonly Extent[]): number {
  return extents.reduce((sum, { count }) => sum + count, 0)
}

/** Blocks `from` up to `to` of an extent. */
export function partOf(extent: Extent, from: number, to: number): Extent {
  const fill = to === extent.count ? extent.fill : BLOCK_BYTES
  return { ...extent, firstId: extent.firstId + from, first: extent.first + from, count: to - from, fill }
}

export function idsOf(extents: readonly Extent[]): Uint32Array {
  const ids = new Uint32Array(totalBlocks(extents))
  let next = 0
  for (const { firstId, count } of extents) for (let i = 0; i < count; i++) ids[next++] = firstId + i
  return ids
}

/** The extents of each span, in the file's order. */
export function bySpan(extents: readonly Extent[]): Map<string, Extent[]> {
  const spans = new Map<string, Extent[]>()
  for (const extent of extents) spans.get(extent.span)?.push(extent) ?? spans.set(extent.span, [extent])
  return spans
}

export interface Selection {
  readonly before: readonly Extent[]
  readonly inside: readonly Extent[]
  readonly after: readonly Extent[]
}

/**
 * Splits a file around the blocks that hold its bytes `start` up to `end`, or that have either bound within them.
 * The end of the file counts as within a last block that is not full, so that an append fills it.
 */
export function select(extents: readonly Extent[], start: number, end: number): Selection {
  const [before, inside, after]: [Extent[], Extent[], Extent[]] = [[], [], []]
  let offset = 0
  for (const [index, extent] of extents.entries()) {
    const bytes = bytesOf(extent)
    const reach = index === extents.length - 1 ? extent.count * BLOCK_BYTES : bytes
    const blockAt = (position: number, round: (blocks: number) => number): number =>
      position - offset >= reach ? extent.count : Math.max(0, round((position - offset) / BLOCK_BYTES))
    const [from, to] = [blockAt(start, Math.floor), blockAt(end, Math.ceil)]
    if (from > 0) before.push(partOf(extent, 0, from))
    if (to > from) inside.push(partOf(extent, from, to))
    if (to < extent.count) after.push(partOf(extent, to, extent.count))
    offset += bytes
  }
  return { before, inside, after }
}

/** Cuts extents so that each piece lies in one object. */
export function* piecesOf(extents: Iterable<Extent>): Generator<Extent> {
  for (const extent of extents) {
    const { objectBlocks } = extent.write
    for (let from = 0; from < extent.count; ) {
      const to = Math.min(extent.count, from + objectBlocks - ((extent.first + from) % objectBlocks))
      yield partOf(extent, from, to)
      from = to
    }
  }
}

/** The bytes of the file that some blocks hold, given their ids in each span. */
export function rangesOf(extents: readonly Extent[], ids: ReadonlyMap<string, ReadonlySet<number>>): ByteRange[] {
  const ranges: { offset: number; length: number }[] = []
  let start = 0
  for (const extent of extents) {
    const wanted = ids.get(extent.span)
    for (let i = 0; wanted?.size && i < extent.count; i++) {
      if (!wanted.has(extent.firstId + i)) continue
      const range = { offset: start + i * BLOCK_BYTES, length: bytesOf(partOf(extent, i, i + 1)) }
      const last = ranges.at(-1)
      if (last && last.offset + last.length === range.offset) last.length += range.length
      else ranges.push(range)
    }
    start += bytesOf(extent)
  }
  return ranges
}
