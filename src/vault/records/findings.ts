import type { Finding } from '../../catalog/records.js'
import { isDamaged, type StoreReport } from '../../stores/faults.js'

export const EARLIER_DAMAGE = 'damage was seen on it earlier, and has not been repaired'

/** What the catalog keeps of some faults. */
export function findingsOf(reports: readonly StoreReport[]): Finding[] {
  return reports.filter(isDamaged).map(({ column, status }) => ({ column, status }))
}
