import { randomBytes } from 'node:crypto'
import { segmentName } from '../../stores/vault-objects.js'
import type { Piece } from '../format/extents.js'
import type { SampledRows } from './probe.js'

/** The rows in a sample. It then meets damage to 1% of the rows more than 99% of the time. */
export const SAMPLE_ROWS = 500
/** The damage that reports state their odds for. */
export const DAMAGED_FRACTION = 0.01

/** Consecutive rows of one segment. */
export type RowRun = Pick<Piece, 'segment' | 'row' | 'rows'>

/** Up to `count` different numbers below `bound`, in order, with every such set equally likely (Floyd's algorithm). */
export function drawRanks(bound: number, count: number = SAMPLE_ROWS): number[] {
  if (bound <= count) return Array.from({ length: bound }, (_, rank) => rank)
  const random = randomBytes(8 * count)
  const ranks = new Set<number>()
  for (let drawn = 0; drawn < count; drawn++) {
    const top = bound - count + drawn
    const rank = Number(random.readBigUInt64LE(8 * drawn) % BigInt(top + 1))
    ranks.add(ranks.has(rank) ? top : rank)
  }
  return [...ranks].sort((a, b) => a - b)
}

export function pickSome<T>(items: readonly T[], count: number): T[] {
  return drawRanks(items.length, count).flatMap((rank) => items[rank] ?? [])
}

/** The rows that have these ascending ranks among the runs, by segment. Ranks past the end are left out. */
export function rowsAt(runs: Iterable<RowRun>, ranks: readonly number[]): SampledRows[] {
  const bySegment = new Map<string, SampledRows & { blocks: number[] }>()
  let [start, next] = [0, 0]
  for (const { segment, row, rows } of runs) {
    for (let rank = ranks[next]; rank !== undefined && rank < start + rows; rank = ranks[++next]) {
      const sampled = bySegment.get(segmentName(segment)) ?? { segment, blocks: [] }
      bySegment.set(segmentName(segment), sampled)
      sampled.blocks.push(row - segment.firstRow + rank - start)
    }
    start += rows
  }
  return [...bySegment.values()]
}
