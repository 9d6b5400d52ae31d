import { plural, quote } from '../common/text.js'
import type { AuditReport } from '../vault/audit.js'
import type { RepairReport } from '../vault/repair.js'
import type { ByteRange, StoreReport } from '../vault/reports.js'
import { formatSize } from './arguments.js'
import { damagedFiles, nextSteps, storeGrid } from './report.js'
import { EXIT, type Session } from './session.js'

interface Outcome {
  readonly ok: boolean
  readonly stores: readonly StoreReport[]
  readonly files: readonly { readonly lost: readonly ByteRange[] }[]
}

/** Data cannot be restored if rows were found lost, or if more stores are out of reach than parity covers. */
export function exitCodeOf({ ok, stores, files }: Outcome, parity: number): number {
  const offline = stores.filter(({ status }) => status === 'unreachable').length
  if (files.some(({ lost }) => lost.length > 0) || (offline > parity && files.length > 0)) return EXIT.lost
  return ok ? EXIT.fine : EXIT.damage
}

export function countFiles(files: readonly { name: string }[]): string {
  return plural(new Set(files.map(({ name }) => name)).size, 'file')
}

export function auditLines(session: Session, report: AuditReport): string[] {
  const { ok, full, stores, files, bytesMoved, detectionProbability } = report
  const lines = [
    `${full ? 'Read every block of' : 'Spot-checked'} ${countFiles(files)}, moving ${formatSize(bytesMoved)}: ${ok ? 'all is well' : 'NOT ALL IS WELL'}.`,
    ...storeGrid(stores),
    ...damagedFiles(files),
  ]
  const colluded = files.find(({ collusion }) => collusion)
  if (colluded) lines.push(`The wrong responses for ${quote(colluded.name)} fit together: those stores acted as one.`)
  if (detectionProbability < 1 && detectionProbability > 0) {
    const percent = (Math.floor(detectionProbability * 1000) / 10).toFixed(1)
    lines.push(`Damage to 1% of a store's share of a file is found with probability ${percent}% or more.`)
    lines.push('Smaller damage can go unseen; --full reads every block.')
  }
  return [...lines, ...nextSteps(session, stores)]
}

export function repairLines(session: Session, { ok, stores, repaired, files, bytesMoved }: RepairReport): string[] {
  const mended = files.filter((file) => file.ok)
  const summary =
    repaired.length + mended.length > 0
      ? `Repaired ${countFiles(mended)}`
      : ok
        ? 'Nothing needed repair'
        : 'No file is whole again'
  return [
    `${summary}, moving ${formatSize(bytesMoved)}${ok ? '' : '; NOT ALL IS WELL'}.`,
    ...storeGrid(stores, ({ column }) => [repaired.some((store) => store.column === column) ? 'repaired' : '']),
    ...damagedFiles(files),
    ...nextSteps(
      session,
      stores.filter(({ status }) => status === 'unreachable'),
    ),
  ]
}
