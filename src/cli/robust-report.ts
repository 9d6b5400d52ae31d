// What the robust commands say to people.

import { describeRanges } from '../common/ranges.js'
import { plural, quote } from '../common/text.js'
import type { RobustPlan } from '../robust/costs.js'
import type { ByteRange } from '../robust/extents.js'
import type { RobustAudit, RobustRepair } from '../robust/types.js'
import { firstFew, table } from './report.js'
import type { Owner } from './robust-owner.js'
import { formatSize } from './sizes.js'

function percent(part: number, whole: number): string {
  return `${((100 * part) / whole).toFixed(1)}%`
}

function lossLines(owner: Owner, lost: readonly ByteRange[]): string[] {
  if (lost.length === 0) return []
  return [
    `Bytes ${describeRanges(lost)} CANNOT BE RESTORED.`,
    `The rest can be read with --offset and --length. To put zeros in their place: ${owner.command('repair', '--zero-lost')}`,
  ]
}

export function auditLines(owner: Owner, report: RobustAudit): string[] {
  const { ok, status, reason, checkedBlocks, damagedBlocks, damagedObjects, lost, bytesMoved, risk } = report
  const place = quote(owner.store.location)
  if (reason !== undefined) return [`${place} is ${status}: ${reason}`]
  const checked = `Checked ${plural(checkedBlocks, 'block')} of ${place}, moving ${formatSize(bytesMoved)}`
  if (ok && risk === 0) return [`${checked}: all is well.`]
  if (ok && risk === 1)
    return [`${checked}: no damage seen, but the store may know the groups.`, `Next: ${owner.command('reshuffle')}`]
  if (ok) {
    return [
      `${checked}: all is well.`,
      `Damage beyond repair would pass with probability ${risk.toExponential(1)} or less. Small damage can go unseen; --full reads every block.`,
    ]
  }
  return [
    `${checked}: NOT ALL IS WELL.`,
    `Found ${plural(damagedBlocks, 'damaged block')} and ${plural(damagedObjects.length, 'faulty object')}.`,
    ...firstFew(damagedObjects.map((name) => `  ${name}`)),
    ...(lost.length > 0 ? lossLines(owner, lost) : [`Next: ${owner.command('repair')}`]),
  ]
}

export function repairLines(owner: Owner, { ok, repairedBlocks, repairedObjects, lost }: RobustRepair): string[] {
  if (repairedObjects + lost.length === 0) return ['Nothing needed repair.']
  const done = `Repaired ${plural(repairedBlocks, 'block')}, rewriting ${plural(repairedObjects, 'object')}.`
  if (!ok) return [done, ...lossLines(owner, lost)]
  return lost.length > 0 ? [done, `Bytes ${describeRanges(lost)} were lost, and are now zeros.`] : [done]
}

export function planLines(
  { bytes, spans, parityBytes, auditBytes, span, updateBytes }: RobustPlan,
  groups: number,
): string[] {
  const { parityBlocks, pools, unseenBlocks, minimumDownloadBlocks, updateBudget } = span
  const budget = updateBudget && `${updateBudget.least} blocks at least, and ${updateBudget.even} if they fall evenly`
  const fetches = (name: string, amount: number): string[] => [
    `  ${name}`,
    formatSize(amount),
    `${percent(amount, parityBytes)} of the parity`,
  ]
  return [
    `${formatSize(bytes)} in ${plural(spans, 'span')}: ${formatSize(parityBytes)} of parity (${percent(parityBytes, bytes)}). An audit reads ${formatSize(auditBytes)}.`,
    spans === 1 ? 'The span:' : 'Each full span:',
    ...table([
      ['  Blocks', `${span.dataBlocks} of data, and ${parityBlocks} of parity in ${plural(pools, 'pool')}`],
      ['  Samples', `up to ${span.samples} of each`],
      ['  Damage_min', `${span.damageMin.toExponential(3)}; ${plural(unseenBlocks, 'parity block')} could go unseen`],
      [
        '  Minimum download',
        `${plural(minimumDownloadBlocks, 'block')}, ${percent(minimumDownloadBlocks, parityBlocks)} of its parity`,
      ],
      ['  Risk when new', span.risk === 0 ? 'none' : `${span.risk.toExponential(1)} or less`],
      ['  Update budget', budget ?? 'no limit'],
    ]),
    `An update of ${plural(groups, 'block')} fetches:`,
    ...table([
      ['  πR-D, insert or delete', formatSize(updateBytes.piRDInsert), 'the whole file'],
      fetches('πR-D, modify', updateBytes.piRDModify),
      fetches('VLCG', updateBytes.vlcg),
      fetches('This scheme', updateBytes.pools),
    ]),
  ]
}
