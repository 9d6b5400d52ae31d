import { at } from '../common/check.js'
import { type Format, fromHex, toHex, Writer } from '../common/codec.js'
import { sumOf } from '../common/numbers.js'
import { openSigned, type SigningKey } from '../public-audit/signature.js'
import { ID_BYTES, MAX_SEGMENT_ROWS, type ManifestId } from '../stores/vault-objects.js'
import { readRevisionId, writeRevisionId } from './notice.js'
import { GROUP_ROWS, type Group, groupsIn } from './tags.js'

const STATEMENT: Format = { magic: 'TPVS', version: 1, label: "ticket's statement" }
export const MAX_RUNS = 400_000
const MAX_GROUPS = 2 ** 31

/** A run of one write's rows that a file uses. */
export interface LiveRows {
  readonly write: string
  /** The rows of the whole write. */
  readonly writeRows: number
  readonly row: number
  readonly rows: number
}

/** Consecutive groups of one write, which numbers them on through its segments. */
interface Run {
  readonly write: string
  readonly first: number
  readonly groups: number
}

/** What every store must hold of one revision. It names neither the file nor anything of its content. */
export interface VaultStatement extends ManifestId {
  readonly groupsPerSegment: number
  readonly runs: readonly Run[]
}

/** The number of the group that holds a row of a write. */
export function groupOfRow(segmentRows: number, row: number): number {
  return Math.floor(row / segmentRows) * groupsIn(segmentRows) + Math.floor((row % segmentRows) / GROUP_ROWS)
}

export function inWriteOrder(extents: readonly LiveRows[]): LiveRows[] {
  return extents.toSorted((a, b) => (a.write === b.write ? a.row - b.row : a.write < b.write ? -1 : 1))
}

/** Each group that the extents touch, once. */
export function statementOf(id: ManifestId, segmentRows: number, extents: readonly LiveRows[]): VaultStatement {
  const groupsPerSegment = groupsIn(segmentRows)
  const runs: Run[] = []
  for (const { write, row, rows } of inWriteOrder(extents)) {
    const [first, end] = [groupOfRow(segmentRows, row), groupOfRow(segmentRows, row + rows - 1) + 1]
    const last = runs.at(-1)
    if (last?.write !== write || last.first + last.groups < first) runs.push({ write, first, groups: end - first })
    else runs[runs.length - 1] = { ...last, groups: Math.max(last.groups, end - last.first) }
  }
  return { ...id, groupsPerSegment, runs }
}

export function signVaultStatement(key: SigningKey, statement: VaultStatement): Uint8Array {
  const writer = writeRevisionId(new Writer(STATEMENT), statement).uint(statement.groupsPerSegment)
  writer.list(statement.runs, ({ write, first, groups }) => writer.fixed(fromHex(write)).uint(first).uint(groups))
  return key.sign(writer)
}

export function openVaultStatement(signer: Uint8Array, bytes: Uint8Array): VaultStatement {
  const reader = openSigned(signer, STATEMENT, bytes)
  const id = readRevisionId(reader)
  const groupsPerSegment = reader.uint(groupsIn(MAX_SEGMENT_ROWS))
  const runs = reader.list(MAX_RUNS, () => ({
    write: toHex(reader.fixed(ID_BYTES)),
    first: reader.uint(MAX_GROUPS),
    groups: reader.uint(MAX_GROUPS),
  }))
  reader.end()
  if (groupsPerSegment === 0 || sumOf(runs, 'groups') > MAX_GROUPS) reader.fail('its sizes are impossible')
  return { ...id, groupsPerSegment, runs }
}

/** The groups at some ascending positions, counted through the runs in order. */
export function groupsAt({ runs, groupsPerSegment }: VaultStatement, positions: readonly number[]): Group[] {
  let [run, start] = [0, 0]
  return positions.map((position) => {
    while (position >= start + at(runs, run).groups) start += at(runs, run++).groups
    const { write, first } = at(runs, run)
    const number = first + position - start
    return { write, segment: Math.floor(number / groupsPerSegment), index: number % groupsPerSegment }
  })
}
