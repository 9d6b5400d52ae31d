import type { StoreReport } from '../../stores/faults.js'
import type { SampledObject } from '../../stores/store.js'
import type { Segment } from '../format/geometry.js'

/** Some rows of a segment, counted from its first. */
export interface SampledRows {
  readonly segment: Segment
  readonly blocks: readonly number[]
}

/** The smallest part of a sample that damage is traced to. */
export interface Probe {
  readonly rows: readonly SampledRows[]
  /** Objects that a store must have, at their sizes. */
  readonly records: readonly SampledObject[]
  /** Told of each store that failed for it, and whether the wrong answers formed a codeword. */
  blame(report: StoreReport | undefined, collusion: boolean): void
}

/** The probes' rows in order, with neighbours in one segment joined, and the probes that each run came from. */
export function joinRows(probes: readonly Probe[]): (SampledRows & { readonly probes: readonly Probe[] })[] {
  const joined: { segment: Segment; blocks: number[]; probes: Probe[] }[] = []
  for (const probe of probes) {
    for (const { segment, blocks } of probe.rows) {
      const last = joined.at(-1)
      if (last?.segment.write === segment.write && last.segment.index === segment.index) {
        last.blocks.push(...blocks)
        last.probes.push(probe)
      } else joined.push({ segment, blocks: [...blocks], probes: [probe] })
    }
  }
  return joined
}
