// To audits and repairs, the packs of all snapshots are one file.
import type { ByteRange } from '../../common/ranges.js'
import { Faults } from '../../stores/faults.js'
import type { Geometry } from '../format/geometry.js'
import type { Selected } from '../records/selection.js'
import type { Outcome } from './pack-damage.js'
import { drawRanks } from './sample.js'

/** What reports call them. Its version is 0, which no file's is. */
export const SNAPSHOTS_NAME = '(snapshots)'

/** The lost ranges of each pack, by the report that found them, so that the paths which they harm can be named. */
export const lostChunks: WeakMap<object, ReadonlyMap<string, readonly ByteRange[]>> = new WeakMap()

/** One sample of the rows of all the packs: for each pack, those of its own. */
export function sampleAcross({ rowBytes }: Geometry, packs: readonly Selected[]): Map<string, number[]> {
  const counts = packs.map(({ size }) => Math.ceil(size / rowBytes))
  const ranks = drawRanks(counts.reduce((sum, rows) => sum + rows, 0))
  let [end, next] = [0, 0]
  return new Map(
    packs.map(({ id }, index) => {
      const [start, first] = [end, next]
      end += counts[index] ?? 0
      while ((ranks[next] ?? Infinity) < end) next++
      return [id, ranks.slice(first, next).map((rank) => rank - start)]
    }),
  )
}

/** Adds up what was found in each pack. */
export class ChunkPacksOutcome {
  readonly #faults = new Faults()
  readonly #lost = new Map<string, readonly ByteRange[]>()
  #any = false

  add(pack: string, { faults, lost }: Pick<Outcome, 'faults' | 'lost'>): void {
    this.#any = true
    this.#faults.add(...faults)
    if (lost.length > 0) this.#lost.set(pack, lost)
  }

  /** One outcome, or none if no pack was added. Its lost ranges are offsets in the packs. */
  list(): Outcome[] {
    const [faults, lost] = [this.#faults.list(), [...this.#lost.values()].flat()]
    return this.#any ? [{ name: SNAPSHOTS_NAME, version: 0, ok: faults.length + lost.length === 0, faults, lost }] : []
  }

  noteIn<Report extends object>(report: Report): Report {
    if (this.#lost.size > 0) lostChunks.set(report, this.#lost)
    return report
  }
}
