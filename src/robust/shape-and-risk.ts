// How a span is cut into groups and pools, and what that risks.
import { at, checkInteger } from '../common/check.js'
import { checkSigma, DEFAULT_SIGMA, type DownloadOptions, damageMin, minimumDownload } from './paper-formulas.js'

/** Chosen when a file is put, and kept with it. */
export interface RobustSettings {
  /** k: the data blocks of a new group. The default is 128. */
  readonly groupData: number
  /** d: the parity blocks of a group, and so the losses that it survives. The default is 12. */
  readonly groupParity: number
  /** C: the data blocks, and as many parity blocks, that an audit reads from each span. The default is 4,096. */
  readonly samples: number
  /** The accepted chance, for each span, that damage passes an audit and cannot be healed. The default is 1e-10. */
  readonly sigma: number
  /** @internal The blocks of a full span. */
  readonly spanBlocks: number
}

export interface Shape {
  readonly groups: number
  readonly pools: number
  /** The file's `samples`, or more if sigma needs more. */
  readonly samples: number
}

/** What the store has learned since the span was last shuffled. */
export interface Exposure {
  /** For each pool, the blocks known to belong to it. */
  readonly byPool: readonly number[]
  /** The most blocks of known pool in any one stripe. */
  readonly inStripe: number
}

/** 512 MiB of data and 48 MiB of parity, which is all the parity that is ever held in memory. */
const MAX_SPAN_BLOCKS = 1 << 17
const MAX_PARITY_BLOCKS = 12_288
/** More pools would be cheaper to update, and would give away more with each update. */
const MAX_POOLS = 24
/** A new span takes at most this share of sigma. The rest is the update budget. */
const FRESH_SHARE = 1 / 16

export function checkSettings(options: Partial<RobustSettings>): RobustSettings {
  const groupParity = checkInteger('groupParity', options.groupParity ?? 12, 2, 64)
  const groupData = checkInteger('groupData', options.groupData ?? 128, 1, 256 - groupParity)
  const largest = Math.min(MAX_SPAN_BLOCKS, Math.floor(MAX_PARITY_BLOCKS / groupParity) * groupData)
  return {
    groupData,
    groupParity,
    samples: checkInteger('samples', options.samples ?? 4096, 1, 1 << 20),
    sigma: checkSigma(options.sigma ?? DEFAULT_SIGMA),
    spanBlocks: checkInteger('spanBlocks', options.spanBlocks ?? largest, 1, largest),
  }
}

/** The groups of a new span. One that has outgrown `spanBlocks` gets longer groups instead of more. */
export function groupsFor(settings: RobustSettings, blocks: number): number {
  return Math.ceil(Math.min(blocks, settings.spanBlocks) / settings.groupData)
}

/** How many ids a span can give out before its groups are too long. */
export function idLimit({ groupData, groupParity }: RobustSettings, groups: number): number {
  return groups * Math.min(2 * groupData, 256 - groupParity)
}

/** Group g is in pool g mod `pools`. */
export function groupsInPool({ groups, pools }: Shape, pool: number): number {
  return Math.ceil((groups - pool) / pools)
}

/**
 * The input to the paper's `minimumDownload` for an update of `updated` groups. A symbol of the paper is a block here.
 */
export function downloadFor(settings: RobustSettings, shape: Omit<Shape, 'pools'>, updated: number): DownloadOptions {
  const { groupParity, sigma } = settings
  const paritySymbols = shape.groups * groupParity
  const damaged = Math.floor(damageMin(shape.samples, sigma) * paritySymbols)
  return { paritySymbols, damaged, groupParity, groups: updated, sigma }
}

export function shapeFor(settings: RobustSettings, blocks: number): Shape {
  const groups = groupsFor(settings, blocks)
  // The loop ends, because an audit that reads every block has a risk of zero.
  for (let samples = settings.samples; ; samples *= 2) {
    const download = downloadFor(settings, { groups, samples }, 1)
    const fitting = Math.floor(groups / Math.ceil(minimumDownload(download) / settings.groupParity))
    const shape = { groups, samples, pools: download.paritySymbols <= samples ? 1 : Math.min(MAX_POOLS, fitting) }
    if (riskOf(settings, shape, blocks, { byPool: [], inStripe: 0 }) <= settings.sigma * FRESH_SHARE) return shape
  }
}

function logChoose(n: number, k: number): number {
  let sum = 0
  for (let i = 0; i < k; i++) sum += Math.log(Math.max(0, n - i) / (k - i))
  return sum
}

/**
 * The logarithm of the maximum over y of C(y, k) (1 − rate)^y. The store destroys y of `limit` blocks, each of which an
 * audit reads with probability `rate`. The first factor counts the sets of k destroyed blocks, and the second is the
 * store's chance to pass.
 */
function logPeak(k: number, limit: number, rate: number): number {
  if (k === 0) return 0
  if (k > limit || rate >= 1) return Number.NEGATIVE_INFINITY
  const y = Math.min(limit, Math.floor(k / rate))
  return logChoose(y, k) + y * Math.log1p(-rate)
}

/**
 * Bounds the chance that a store which knows `exposure`, whatever it destroys, both passes an audit and leaves a group
 * beyond repair. It is a union bound over every d + 1 blocks of one group: i that the store knows to be in the pool,
 * j of the pool's parity, and the rest from the other data. docs/robust.md derives it.
 */
export function riskOf(settings: RobustSettings, shape: Shape, blocks: number, exposure: Exposure): number {
  const d = settings.groupParity
  const terms = (term: (k: number) => number): number[] => Array.from({ length: d + 2 }, (_, k) => term(k))
  const dataRate = shape.samples / blocks
  const parityRate = shape.samples / (shape.groups * d)
  const choices = Math.max(1, shape.groups - exposure.inStripe)
  const unknown = terms((k) => logPeak(k, blocks, dataRate) - k * Math.log(choices))
  let risk = 0
  for (let pool = 0; pool < shape.pools; pool++) {
    const groups = groupsInPool(shape, pool)
    const known = terms((k) => logPeak(k, exposure.byPool[pool] ?? 0, dataRate) - k * Math.log(groups))
    for (let j = 0; j <= d; j++) {
      const parity = logPeak(j, groups * d, parityRate) + logChoose(d, j) - logChoose(groups * d, j)
      for (let i = 0; i + j <= d + 1; i++) risk += groups * Math.exp(parity + at(known, i) + at(unknown, d + 1 - i - j))
    }
  }
  return Math.min(1, risk)
}
