// Audits and repairs treat a pack as one file. Their reports speak of the files in it.
import type { EntryRecord } from '../../catalog/entries.js'
import { isHidden } from '../../catalog/names.js'
import { compareNames } from '../../common/file-names.js'
import { type ByteRange, rangesWithin } from '../../common/ranges.js'
import type { StoreReport } from '../../stores/faults.js'
import type { Geometry } from '../format/geometry.js'
import { rowsOf } from '../packs/ranges.js'
import type { Probe, SampledRows } from './probe.js'

const NONE: readonly never[] = Object.freeze([])

/** Which rows of a pack each store's fault is about. A fault that is not traced to rows is about all of the pack. */
export class DamagedRows {
  readonly #byColumn = new Map<number, Set<number> | 'all'>()

  add(column: number, rows?: Iterable<number>): void {
    const known = this.#byColumn.get(column) ?? new Set<number>()
    if (rows && known !== 'all') for (const row of rows) known.add(row)
    this.#byColumn.set(column, rows ? known : 'all')
  }

  touches(column: number, [first, end]: readonly [number, number]): boolean {
    const rows = this.#byColumn.get(column) ?? 'all'
    if (rows === 'all') return true
    for (let row = first; row < end; row++) if (rows.has(row)) return true
    return false
  }
}

/** A probe for each row, so that damage is traced to the few files in it. */
export function rowProbes(
  sampled: readonly SampledRows[],
  blame: (row: number, ...found: Parameters<Probe['blame']>) => void,
): Probe[] {
  return sampled.flatMap(({ segment, blocks }) =>
    blocks.map(
      (block): Probe => ({
        rows: [{ segment, blocks: [block] }],
        records: NONE,
        blame: (report, collusion) => blame(segment.firstRow + block, report, collusion),
      }),
    ),
  )
}

export interface Outcome {
  readonly name: string
  readonly version: number
  readonly ok: boolean
  readonly faults: readonly StoreReport[]
  readonly lost: readonly ByteRange[]
}

/** Each file's share of what was found in its pack. */
export function outcomesIn(
  geometry: Geometry,
  members: readonly EntryRecord[],
  pack: Pick<Outcome, 'faults' | 'lost'>,
  rows: DamagedRows | undefined,
): Outcome[] {
  const shown = members.filter(({ name }) => !isHidden(name))
  return shown.map((entry) => {
    const faults = pack.faults.filter(({ column }) => rows?.touches(column, rowsOf(geometry, entry)) ?? true)
    const lost = rangesWithin(pack.lost, entry.start, entry.size)
    const ok = faults.length + lost.length === 0
    return { name: entry.name, version: entry.version, ok, faults: ok ? NONE : faults, lost: ok ? NONE : lost }
  })
}

export function byNameAndVersion(a: Outcome, b: Outcome): number {
  return compareNames(a.name, b.name) || a.version - b.version
}
