import type { ByteRange } from '../common/ranges.js'
import { plural, quote } from '../common/text.js'
import type { AuditReport, ReadEstimate, RepairReport } from '../index.js'
import { countUnreachable, type StoreReport } from '../stores/faults.js'
import { damagedFiles, nextSteps, offlineSteps, storeGrid } from './report.js'
import { EXIT, type Session } from './session.js'
import { formatSize } from './sizes.js'

interface Outcome {
  readonly ok: boolean
  readonly quick?: boolean
  readonly stores: readonly StoreReport[]
  readonly files: readonly { readonly lost: readonly ByteRange[] }[]
}

/** Data cannot be restored if rows were found lost, or if more stores are out of reach than parity covers. */
export function exitCodeOf({ ok, quick, stores, files }: Outcome, parity: number): number {
  const offline = countUnreachable(stores)
  if (files.some(({ lost }) => lost.length > 0) || (offline > parity && (quick || files.length > 0))) return EXIT.lost
  return ok ? EXIT.fine : EXIT.damage
}

/** A report lists the versions of one file together. */
/** Version 0 stands for the snapshots. */
export function countFiles(files: readonly { name: string; version: number }[]): string {
  const count = files.reduce(
    (sum, { name, version }, index) => sum + Number(version > 0 && name !== files[index - 1]?.name),
    0,
  )
  if (!files.some(({ version }) => version === 0)) return plural(count, 'file')
  return count === 0 ? 'the snapshots' : `${plural(count, 'file')} and the snapshots`
}

function trafficOf({ bytesMoved, requests }: AuditReport | RepairReport): string {
  return `moving ${formatSize(bytesMoved)} in ${plural(requests, 'request')}`
}

/** Says what an audit is about to read, and how to read less. `command` is the one to add --quick to. */
export function warnOfCost(
  session: Session,
  { stores, bytes, requests }: ReadEstimate,
  command: 'audit' | 'watch',
): void {
  const where = stores.length === 1 ? stores.join() : `each of ${stores.length} remote stores`
  const what = command === 'audit' ? 'This audit' : 'Each pass over the files'
  session.warn(`${what} reads about ${formatSize(bytes)} in ${plural(requests, 'request')} from ${where}.`)
  session.note(
    `One sample of the whole vault takes about 3MiB and 1000 requests: ${session.command(command, '--quick')}`,
  )
}

export function auditSummary(report: AuditReport): string {
  const { ok, full, quick, files } = report
  const what = quick ? 'Took a quick audit' : `${full ? 'Read every block of' : 'Spot-checked'} ${countFiles(files)}`
  return `${what}, ${trafficOf(report)}: ${ok ? 'all is well' : 'NOT ALL IS WELL'}.`
}

export function auditLines(session: Session, report: AuditReport, parity: number): string[] {
  const { ok, quick, stores, files, detectionProbability } = report
  const lines = [auditSummary(report), ...storeGrid(stores), ...damagedFiles(files)]
  const colluded = files.find(({ collusion }) => collusion)
  if (colluded) lines.push(`The wrong responses for ${quote(colluded.name)} fit together: those stores acted as one.`)
  if (detectionProbability < 1 && detectionProbability > 0) {
    const percent = (Math.floor(detectionProbability * 1000) / 10).toFixed(1)
    const share = quick ? 'what a store holds' : "a store's share of a file"
    lines.push(`Damage to 1% of ${share} is found with probability ${percent}% or more.`)
    lines.push('Smaller damage can go unseen; --full reads every block.')
    if (quick && !ok && files.length > 0)
      lines.push('These files are those that the sample met. Others may be damaged too.')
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
  const { ok, stores, repaired, files } = report
  return [
    `${summary}, ${trafficOf(report)}${ok ? '' : '; NOT ALL IS WELL'}.`,
    ...storeGrid(stores, ({ column }) => [repaired.some((store) => store.column === column) ? 'repaired' : '']),
    ...damagedFiles(files),
    ...stepsAfterRepair(session, report, parity),
  ]
}
