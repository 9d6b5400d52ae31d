import type { FileState, Finding } from '../../catalog/records.js'
import { at } from '../../common/check.js'
import { fault, isDamaged, type StoreReport } from '../../stores/faults.js'

export const EARLIER_DAMAGE = 'damage was seen on it earlier, and has not been repaired'

/** What the catalog keeps of some faults. */
export function findingsOf(reports: readonly StoreReport[]): Finding[] {
  return reports.filter(isDamaged).map(({ column, status }) => ({ column, status }))
}

/** What the catalog holds against the stores for one file: damage that was seen, and writes that were missed. */
export function knownFaults(
  columns: readonly Pick<StoreReport, 'column' | 'location'>[],
  { findings, revisions }: Pick<FileState, 'findings' | 'revisions'>,
): StoreReport[] {
  const missed = revisions.flatMap(({ incomplete }) => incomplete)
  return [
    ...findings.map(({ column, status }) => fault(at(columns, column), status, EARLIER_DAMAGE)),
    ...missed.map((column) => fault(at(columns, column), 'missing', 'it missed a write')),
  ]
}
