// The formulas and the four algorithms of Dong et al., "An Enhanced Remote Data Checking Scheme for Dynamic Updates".
import { randomInt } from 'node:crypto'
import { checkInteger, invalid } from '../common/check.js'

/** The accepted chance that damage is neither found nor healed. */
export const DEFAULT_SIGMA = 1e-10

export function checkSigma(sigma: unknown): number {
  if (typeof sigma === 'number' && sigma >= 1e-100 && sigma < 1) return sigma
  throw invalid('sigma', 'a probability from 1e-100 to below 1', sigma)
}

/** Formula 6: the share of symbols whose loss `samples` spot checks miss with probability `sigma`. */
export function damageMin(samples: number, sigma: number = DEFAULT_SIGMA): number {
  return -Math.expm1(Math.log(checkSigma(sigma)) / checkInteger('samples', samples, 1))
}

/**
 * Formula 3: the chance that `samples` spot checks find damage to the share `damage` of all symbols. The function of
 * the same name in `tallystick/protocol` takes its arguments in the opposite order.
 */
export function detectionProbability(damage: number, samples: number): number {
  if (typeof damage !== 'number' || !(damage >= 0 && damage <= 1)) throw invalid('damage', 'from 0 to 1', damage)
  return -Math.expm1(checkInteger('samples', samples, 1) * Math.log1p(-damage))
}

/** A store that saw an update destroys the updated data and some of the parity that was fetched. */
export interface Attack {
  /** x: the parity symbols destroyed. */
  readonly damaged: number
  /** D: the parity symbols fetched. */
  readonly downloaded: number
  /** d: the parity symbols of a group. */
  readonly groupParity: number
  /** g: the groups updated. The default is 1. */
  readonly groups?: number
}

/** The logarithm of formula 8. */
function logRecovery({ damaged, downloaded, groupParity, groups = 1 }: Attack): number {
  checkInteger('groupParity', groupParity, 1, 255)
  checkInteger('downloaded', downloaded, groupParity)
  checkInteger('damaged', damaged, 0, downloaded)
  checkInteger('groups', groups, 1)
  let one = 1
  for (let i = 0; i < groupParity; i++) one *= Math.max(0, damaged - i) / (downloaded - i)
  return groups * Math.log1p(-one)
}

/** Formula 8: the chance that every updated group survives. */
export function recoveryProbability(attack: Attack): number {
  return Math.exp(logRecovery(attack))
}

/** Formula 9: the chance that some updated group is lost. Exact where `1 - recoveryProbability` rounds to zero. */
export function lossProbability(attack: Attack): number {
  return -Math.expm1(logRecovery(attack))
}

/** The least whole number from `low` to `high` that passes, or `high`. Once one passes, all above it must. */
export function leastPassing(low: number, high: number, passes: (value: number) => boolean): number {
  let [from, to] = [low, high]
  while (from < to) {
    const middle = from + Math.floor((to - from) / 2)
    if (passes(middle)) to = middle
    else from = middle + 1
  }
  return to
}

export interface DownloadOptions extends Omit<Attack, 'downloaded'> {
  /** p: all parity symbols. */
  readonly paritySymbols: number
  readonly sigma?: number
}

/** Formula 12: the fewest parity symbols to fetch so that a loss is no likelier than `sigma`, or all of them. */
export function minimumDownload({ paritySymbols, sigma = DEFAULT_SIGMA, ...attack }: DownloadOptions): number {
  checkSigma(sigma)
  checkInteger('paritySymbols', paritySymbols, 1)
  if (lossProbability({ ...attack, downloaded: paritySymbols }) > sigma) return paritySymbols
  const own = Math.min(paritySymbols, Math.max(attack.damaged, (attack.groups ?? 1) * attack.groupParity))
  return leastPassing(own, paritySymbols, (downloaded) => lossProbability({ ...attack, downloaded }) <= sigma)
}

function ascending(values: Iterable<number>): number[] {
  return [...new Set(values)].sort((a, b) => a - b)
}

/** Algorithm 1: the groups of the updated symbols. `groupOf` is the keyed hash. */
export function decideGroups(symbols: Iterable<number>, groupOf: (symbol: number) => number): number[] {
  return ascending(Array.from(symbols, (symbol) => groupOf(symbol)))
}

/** Algorithm 2: the fewest parity blocks to fetch. */
export function decideMinimumBlocks(options: DownloadOptions, symbolsPerBlock: number): number {
  return Math.ceil(minimumDownload(options) / checkInteger('symbolsPerBlock', symbolsPerBlock, 1))
}

/** Algorithm 3: the blocks that hold the groups' parity. `blockOf` gives the block of a symbol once it is permuted. */
export function locateParity(
  groups: readonly number[],
  groupParity: number,
  blockOf: (symbol: number) => number,
): number[] {
  const length = checkInteger('groupParity', groupParity, 1, 255)
  return ascending(groups.flatMap((group) => Array.from({ length }, (_, row) => blockOf(group * length + row))))
}

/** Algorithm 4: the needed blocks, and others at random until there are `minimum` of the `total`. */
export function chooseDownload(needed: readonly number[], minimum: number, total: number): number[] {
  checkInteger('minimum', minimum, 0, checkInteger('total', total, 1, 2 ** 24))
  const chosen = new Set(needed.map((block) => checkInteger('Each needed block', block, 0, total - 1)))
  while (chosen.size < minimum) chosen.add(randomInt(total))
  return ascending(chosen)
}

/** How many of `total` blocks are hit, on average, by `draws` independent choices. */
export function expectedHits(draws: number, total: number): number {
  return -total * Math.expm1(draws * Math.log1p(-1 / total))
}

/** The paper's setting. */
export interface PaperOptions {
  /** The blocks of the file. */
  readonly blocks: number
  /** 4,096 for the paper's byte symbols; 1 where a symbol is a block. */
  readonly symbolsPerBlock: number
  /** The blocks that an audit samples, from data and parity together. */
  readonly sampledBlocks: number
  /** k. The default is 128. */
  readonly groupData?: number
  /** d. The default is 12. */
  readonly groupParity?: number
  /** g. The default is 1. */
  readonly groups?: number
  readonly sigma?: number
}

export interface PaperPlan {
  /** p */
  readonly paritySymbols: number
  /** C */
  readonly checkedSymbols: number
  readonly damageMin: number
  /** x */
  readonly unseenSymbols: number
  /** D */
  readonly downloadSymbols: number
  /** The expected share of parity blocks fetched: those that hold the groups' parity, or the minimum if it is more. */
  readonly downloadShare: number
  /** The paper's α: what an update fetches, as a share of all that is stored. */
  readonly bandwidth: {
    readonly piRDInsert: number
    readonly piRDModify: number
    readonly vlcg: number
    readonly partial: number
  }
}

/** The paper's own analysis, in which every symbol of a sampled block counts as a sample. */
export function planPaper(options: PaperOptions): PaperPlan {
  const { groupData = 128, groupParity = 12, groups = 1, sigma = DEFAULT_SIGMA } = options
  checkInteger('groupData', groupData, 1, 256 - checkInteger('groupParity', groupParity, 1, 255))
  const perBlock = checkInteger('symbolsPerBlock', options.symbolsPerBlock, 1, 2 ** 20)
  const dataSymbols = checkInteger('blocks', options.blocks, 1, 2 ** 32) * perBlock
  const paritySymbols = Math.ceil(dataSymbols / groupData) * groupParity
  checkInteger('groups', groups, 1, paritySymbols / groupParity)
  const parityShare = paritySymbols / (dataSymbols + paritySymbols)
  const sampled = checkInteger('sampledBlocks', options.sampledBlocks, 1, 2 ** 32) * perBlock
  const checkedSymbols = Math.max(1, Math.round(sampled * parityShare))
  const least = damageMin(checkedSymbols, sigma)
  const download = { paritySymbols, damaged: Math.floor(least * paritySymbols), groupParity, groups, sigma }
  const parityBlocks = Math.ceil(paritySymbols / perBlock)
  const fetched = Math.max(decideMinimumBlocks(download, perBlock), expectedHits(groups * groupParity, parityBlocks))
  const downloadShare = fetched / parityBlocks
  return {
    paritySymbols,
    checkedSymbols,
    damageMin: least,
    unseenSymbols: download.damaged,
    downloadSymbols: minimumDownload(download),
    downloadShare,
    bandwidth: {
      piRDInsert: 1 - parityShare,
      piRDModify: parityShare,
      vlcg: parityShare,
      partial: downloadShare * parityShare,
    },
  }
}
