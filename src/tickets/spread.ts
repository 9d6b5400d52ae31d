import { at } from '../common/check.js'
import { equalBytes, type Format, Writer } from '../common/codec.js'
import { sumOf } from '../common/numbers.js'
import { sha256 } from '../public-audit/keys.js'
import { openSigned, type SigningKey } from '../public-audit/signature.js'
import { groupOfRow, inWriteOrder, type LiveRows, type VaultStatement } from './statement.js'
import { GROUP_ROWS } from './tags.js'

// Audits sample groups, but their odds are stated for blocks, and after edits a group holds anything from one to eight
// of a file's blocks. A revision's spread links the two: it is the fewest groups that hold 1% of its blocks.

const SPREAD: Format = { magic: 'TPSP', version: 1, label: "ticket's spread" }

function onePercent(blocks: number): number {
  return Math.ceil(blocks / 100)
}

/** How many of the extents' rows lie in each group that they touch. A row that is used twice counts once. */
function* groupSizes(segmentRows: number, extents: readonly LiveRows[]): Generator<number> {
  let [write, group, size, counted] = ['', -1, 0, 0]
  for (const extent of inWriteOrder(extents)) {
    if (extent.write !== write) [write, group, counted] = [extent.write, -1, 0]
    const end = extent.row + extent.rows
    for (let row = Math.max(counted, extent.row); row < end; row = counted) {
      if (groupOfRow(segmentRows, row) !== group) {
        if (size > 0) yield size
        ;[group, size] = [groupOfRow(segmentRows, row), 0]
      }
      const inSegment = row % segmentRows
      counted = row + Math.min(end - row, segmentRows - inSegment, GROUP_ROWS - (inSegment % GROUP_ROWS))
      size += counted - row
    }
  }
  if (size > 0) yield size
}

export function spreadOf(segmentRows: number, extents: readonly LiveRows[]): number {
  const groupsOfSize = new Array<number>(GROUP_ROWS + 1).fill(0)
  for (const size of groupSizes(segmentRows, extents)) groupsOfSize[size] = at(groupsOfSize, size) + 1
  let blocks = onePercent(groupsOfSize.reduce((sum, groups, size) => sum + groups * size, 0))
  let spread = 0
  for (let size = GROUP_ROWS; size > 0 && blocks > 0; size--) {
    const groups = Math.min(at(groupsOfSize, size), Math.ceil(blocks / size))
    spread += groups
    blocks -= groups * size
  }
  return spread
}

/** The least that the spread can be, for a ticket that does not state it. */
export function leastSpread({ version, generation, groupsPerSegment, runs }: VaultStatement): number {
  const groups = sumOf(runs, 'groups')
  // In a file that was never edited, only the last group of each segment can be short. In any other, all can.
  const unedited = version === 1 && generation === 0 && runs.length === 1 && at(runs, 0).first === 0
  const full = unedited ? groups - Math.ceil(groups / groupsPerSegment) : 0
  return Math.ceil(onePercent(groups - full + full * GROUP_ROWS) / GROUP_ROWS)
}

export function signSpread(key: SigningKey, signedStatement: Uint8Array, spread: number): Uint8Array {
  return key.sign(new Writer(SPREAD).fixed(sha256(signedStatement)).uint(spread))
}

export function openSpread(signer: Uint8Array, signedStatement: Uint8Array, groups: number, bytes: Uint8Array): number {
  const reader = openSigned(signer, SPREAD, bytes)
  const digest = sha256(signedStatement)
  if (!equalBytes(reader.fixed(digest.length), digest)) reader.fail('it belongs to another statement')
  const spread = reader.uint(onePercent(groups))
  reader.end()
  return spread > 0 || groups === 0 ? spread : reader.fail('it is zero')
}
