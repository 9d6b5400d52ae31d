import type { PackEntry } from '../../catalog/entries.js'
import { at } from '../../common/check.js'
import type { Geometry } from '../format/geometry.js'
import type { Revision } from '../format/manifest.js'
import type { RowReader } from '../rows/row-reader.js'

export type Range = Pick<PackEntry, 'start' | 'size'>

/** The rows of a pack that hold a range: from the first up to the second. */
export function rowsOf({ rowBytes }: Geometry, { start, size }: Range): [number, number] {
  return size === 0 ? [0, 0] : [Math.floor(start / rowBytes), Math.ceil((start + size) / rowBytes)]
}

/** The rows that hold some ranges, in order and each once. */
export function rowsHolding(geometry: Geometry, ranges: readonly Range[]): number[] {
  const rows = new Set<number>()
  for (const [first, end] of ranges.map((range) => rowsOf(geometry, range))) {
    for (let row = first; row < end; row++) rows.add(row)
  }
  return [...rows].sort((a, b) => a - b)
}

/** Sorts ranges into runs that have no unwanted row between them, so that each run is one read from each store. */
export function runsOf<Item extends Range>(geometry: Geometry, items: readonly Item[]): Item[][] {
  const runs: Item[][] = []
  let end = -1
  for (const item of items.toSorted((a, b) => a.start - b.start)) {
    const rows = rowsOf(geometry, item)
    if (rows[0] > end) runs.push([])
    at(runs, runs.length - 1).push(item)
    end = Math.max(end, rows[1])
  }
  return runs
}

/** The bytes of a run of ranges, each in a buffer of its own. `file` is what an error says is lost. */
export async function readRun(
  reader: RowReader,
  pack: Revision,
  run: readonly Range[],
  file: Pick<PackEntry, 'name' | 'start' | 'size'>,
  outputs: Uint8Array[] = run.map(({ size }) => new Uint8Array(size)),
): Promise<Uint8Array[]> {
  const wanted = run.filter(({ size }) => size > 0)
  let offset = wanted[0]?.start ?? 0
  const end = wanted.reduce((most, { start, size }) => Math.max(most, start + size), 0)
  for await (const chunk of reader.range(pack, offset, end, file)) {
    for (const [index, { start, size }] of run.entries()) {
      const [from, to] = [Math.max(start, offset), Math.min(start + size, offset + chunk.length)]
      if (from < to) at(outputs, index).set(chunk.subarray(from - offset, to - offset), from - start)
    }
    offset += chunk.length
  }
  return outputs
}
