// What a file of a given size will cost to store, audit and update. Nothing here touches a store.
import { checkInteger } from '../common/check.js'
import { BLOCK_BYTES, SLOT_BYTES } from '../kernels/robust.js'
import { damageMin, expectedHits, leastPassing, minimumDownload } from './paper-formulas.js'
import {
  checkSettings,
  downloadFor,
  groupsFor,
  type RobustSettings,
  riskOf,
  type Shape,
  shapeFor,
} from './shape-and-risk.js'

export interface PlanOptions extends Partial<RobustSettings> {
  /** The neighbouring blocks that an update changes: the paper's g. The default is 1. */
  readonly groups?: number
}

/** What a file of some size will cost. `span` and `updateBytes` describe its first span, which is the largest. */
export interface RobustPlan {
  readonly bytes: number
  readonly spans: number
  readonly parityBytes: number
  /** What one audit reads. */
  readonly auditBytes: number
  readonly span: {
    readonly dataBlocks: number
    readonly parityBlocks: number
    readonly pools: number
    readonly samples: number
    readonly damageMin: number
    /** x: the parity blocks that could be destroyed unseen. */
    readonly unseenBlocks: number
    /** D */
    readonly minimumDownloadBlocks: number
    /** Bounds the chance that damage to the new span passes an audit and cannot be healed. */
    readonly risk: number
    /**
     * The different blocks that can be updated one by one before a reshuffle: if they crowd together, and if they fall
     * evenly. `null` where every update rewrites all parity, and so gives nothing away.
     */
    readonly updateBudget: { readonly least: number; readonly even: number } | null
  }
  /** What the update fetches under each scheme. The figure for `pools` is an average. */
  readonly updateBytes: {
    readonly piRDInsert: number
    readonly piRDModify: number
    readonly vlcg: number
    readonly pools: number
  }
}

function budgetOf(settings: RobustSettings, shape: Shape, blocks: number): RobustPlan['span']['updateBudget'] {
  if (shape.pools === 1) return null
  const within = (limit: number, pools: number, stripes: number): number => {
    const spent = (count: number): boolean => {
      // The last pools are the smallest, and so the weakest.
      const share = (rank: number): number => (rank < pools ? Math.ceil((count - rank) / pools) : 0)
      const byPool = Array.from({ length: shape.pools }, (_, pool) => share(shape.pools - 1 - pool))
      return riskOf(settings, shape, blocks, { byPool, inStripe: Math.ceil(count / stripes) }) > settings.sigma
    }
    return leastPassing(1, limit + 1, spent) - 1
  }
  const even = within(blocks, shape.pools, Math.ceil(blocks / shape.groups))
  return { least: Math.min(even, within(blocks, 1, 1), within(blocks, shape.pools, 1)), even }
}

/** The layout, costs and guarantees that `RobustFile.put` would give a file of `bytes` bytes. */
export function planRobust(bytes: number, options: PlanOptions = {}): RobustPlan {
  const settings = checkSettings(options)
  const { spanBlocks, groupParity } = settings
  const blocks = Math.ceil(checkInteger('bytes', bytes, 1) / BLOCK_BYTES)
  const overSpans = (count: (blocks: number) => number): number =>
    Math.floor(blocks / spanBlocks) * count(spanBlocks) + (blocks % spanBlocks && count(blocks % spanBlocks))
  const audited = (count: number): number => {
    const { samples, groups } = shapeFor(settings, count)
    return Math.min(samples, count) + Math.min(samples, groups * groupParity)
  }
  const dataBlocks = Math.min(blocks, spanBlocks)
  const shape = shapeFor(settings, dataBlocks)
  const updated = checkInteger('groups', options.groups ?? 1, 1, dataBlocks)
  const download = downloadFor(settings, shape, updated)
  const parityBlocks = download.paritySymbols
  const minimum = shape.pools === 1 ? parityBlocks : minimumDownload(download)
  const pools = updated >= shape.pools ? shape.pools : expectedHits(updated, shape.pools)
  const fetchedPools = Math.max(pools, Math.ceil((minimum * shape.pools) / parityBlocks))
  const parityBytes = overSpans((count) => groupsFor(settings, count) * groupParity) * SLOT_BYTES
  return {
    bytes,
    spans: Math.ceil(blocks / spanBlocks),
    parityBytes,
    auditBytes: overSpans(audited) * SLOT_BYTES,
    span: {
      dataBlocks,
      parityBlocks,
      pools: shape.pools,
      samples: shape.samples,
      damageMin: damageMin(shape.samples, settings.sigma),
      unseenBlocks: parityBlocks <= shape.samples ? 0 : download.damaged,
      minimumDownloadBlocks: minimum,
      risk: riskOf(settings, shape, dataBlocks, { byPool: [], inStripe: 0 }),
      updateBudget: budgetOf(settings, shape, dataBlocks),
    },
    updateBytes: {
      piRDInsert: blocks * SLOT_BYTES,
      piRDModify: parityBytes,
      vlcg: parityBytes,
      pools: Math.round((fetchedPools / shape.pools) * parityBlocks) * SLOT_BYTES,
    },
  }
}
