import type { ByteRange } from '../common/ranges.js'
import { plural, quote } from '../common/text.js'
import type { AuditReport, RepairReport } from '../index.js'
import { countUnreachable, type StoreReport } from '../stores/faults.js'
import { formatSize } from './arguments.js'
import { damagedFiles, nextSteps, offlineSteps, storeGrid } from './report.js'
import { EXIT, type Session } from './session.js'

interface Outcome {
  readonly ok: boolean
  readonly stores: readonly StoreReport[]
  readonly files: readonly { readonly lost: readonly ByteRange[] }[]
}

/** Data cannot be restored if rows were found lost, or if more stores are out of reach than parity covers. */
export function exitCodeOf({ ok, stores, files }: Outcome, parity: number): number {
  const offline = countUnreachable(stores)
  if (files.some(({ lost }) => lost.length > 0) || (offline > parity && files.length > 0)) return EXIT.lost
  return ok ? EXIT.fine : EXIT.damage
}

export function countFiles(files: readonly { name: string }[]): string {
  return plural(new Set(files.map(({ name }) => name)).size, 'file')
}

export function auditLines(session: Session, report: AuditReport, parity: number): string[] {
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
  return [...lines, ...nextSteps(session, stores, parity)]
}

/** What to do about damage that a repair has left. */
function stepsAfterRepair(session: Session, { stores, files }: RepairReport, parity: number): string[] {
  const offline = offlineSteps(session, stores, parity)
  if (offline.length > 0) return offline
  if (files.some(({ lost }) => lost.length > 0)) {
    return [
      `The other bytes can still be read: ${session.command('get', 'NAME', 'OUT', '--offset', 'N', '--length', 'N')}`,
      `Store such a file again from a copy, or give up a lost range: ${session.command('zero', 'NAME', 'OFFSET', 'LENGTH')}`,
    ]
  }
  const faulty = stores.find(({ status }) => status !== 'ok')
  if (!faulty) return []
  const replace = session.command('replace', String(faulty.column), 'NEW')
  return [`Put right what stops store ${faulty.column} and repair again, or move its column: ${replace}`]
}

function repairSummary({ ok, repaired, files }: RepairReport): string {
  const mended = files.filter((file) => file.ok)
  if (mended.length > 0) return `Repaired ${countFiles(mended)}`
  if (repaired.length > 0) return `Repaired ${plural(repaired.length, 'store')}`
  return ok ? 'Nothing needed repair' : 'Could not complete the repair'
}

export function repairLines(
  session: Session,
  report: RepairReport,
  parity: number,
  summary: string = repairSummary(report),
): string[] {
  const { ok, stores, repaired, files, bytesMoved } = report
  return [
    `${summary}, moving ${formatSize(bytesMoved)}${ok ? '' : '; NOT ALL IS WELL'}.`,
    ...storeGrid(stores, ({ column }) => [repaired.some((store) => store.column === column) ? 'repaired' : '']),
    ...damagedFiles(files),
    ...stepsAfterRepair(session, report, parity),
  ]
}
