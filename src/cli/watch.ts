import { type Command, Option } from 'commander'
import { checkInteger } from '../common/check.js'
import { messageOf } from '../common/errors.js'
import type { AuditReport, ReadEstimate, RepairReport } from '../index.js'
import { parseCount, parseDuration } from './arguments.js'
import { auditLines, auditSummary, countFiles, exitCodeOf, repairLines, warnOfCost } from './outcomes.js'
import { action, EXIT, errorJson, type Session, usageError } from './session.js'

interface Flags {
  readonly every?: number
  readonly repair?: boolean
  readonly full?: boolean
  readonly quick?: boolean
  readonly once?: boolean
  readonly metricsPort?: number
  readonly metricsHost?: string
}

function watchCommand(session: Session, names: string[], flags: Flags): Promise<number> {
  const { every: everyMs, repair, full, quick, once, metricsPort, metricsHost = '127.0.0.1' } = flags
  if (names.length > 0 && !quick) throw usageError('Only watch --quick takes names.')
  if (everyMs === 0 && !once) throw usageError('--every must be above zero, except with --once.')
  const log = (event: string, fields: object, lines: () => string[]): void => {
    const time = new Date().toISOString()
    session.print({ event, time, ...fields }, () =>
      lines().map((line, index) => (index === 0 ? `${time} ${line}` : line)),
    )
  }

  return session.withVault(async (vault) => {
    const metrics = metricsPort === undefined ? undefined : new (await import('./watch-metrics.js')).WatchMetrics(vault)
    const url = await metrics?.listen(metricsHost, checkInteger('--metrics-port', metricsPort, 0, 65_535))
    log('start', { metrics: url ?? null }, () => [url ? `Watching. Metrics are at ${url}` : 'Watching.'])

    // A repair supersedes the audit that called for it.
    const exitCodes: number[] = [EXIT.fine, EXIT.fine]
    let audited = false
    const parity = vault.parity
    const onAudit = (report: AuditReport): void => {
      exitCodes.splice(0, 2, Math.max(...exitCodes), exitCodeOf(report, parity))
      audited = true
      metrics?.audited(report)
      log('audit', report, () =>
        report.ok
          ? [quick ? auditSummary(report) : `Audited ${countFiles(report.files)}: all is well.`]
          : auditLines(session, report, parity),
      )
    }
    const onRepair = (report: RepairReport): void => {
      exitCodes[1] = exitCodeOf(report, parity)
      metrics?.repaired(report)
      log('repair', report, () => repairLines(session, report, parity))
    }
    const onError = (error: unknown): void => {
      metrics?.failed()
      log('error', { error: errorJson(error) }, () => [`error: ${messageOf(error)}`])
    }
    let ok = true
    try {
      const onEstimate = (estimate: ReadEstimate): void => warnOfCost(session, estimate, 'watch')
      const schedule = { everyMs: everyMs && Math.ceil(everyMs), names: names.length > 0 ? names : undefined }
      const options = { ...schedule, repair, full, quick, once, onAudit, onRepair, onError, onEstimate }
      if (!session.signal.aborted) ok = (await vault.watch({ ...options, signal: session.signal })).ok
    } finally {
      metrics?.close()
    }
    if (once && !audited && !session.signal.aborted && !session.json)
      session.note(quick ? 'No quick audit was due.' : 'No file was due for an audit.')
    if (!session.signal.aborted && Math.max(...exitCodes) === EXIT.fine && !ok) {
      session.warn(`Damage that was seen earlier has not been repaired. Next: ${session.command('repair')}`)
      return EXIT.damage
    }
    if (!session.signal.aborted) return Math.max(...exitCodes)
    return session.signal.reason === 'SIGTERM' && !once ? EXIT.fine : EXIT.interrupted
  })
}

export function register(program: Command): void {
  program
    .command('watch')
    .description('audit files on a schedule, the longest unchecked first')
    .argument('[names...]', 'with --quick, the files or folders to audit (default: all)')
    .option('--every <time>', 'how long a file may go unaudited (default: 1d)', parseDuration)
    .option('--repair', 'repair the files that are found damaged')
    .addOption(new Option('--quick', 'take one sample of all the files in each period instead').conflicts('full'))
    .option('--full', 'read every block instead of spot-checking')
    .option('--once', 'stop when no more files are due')
    .option('--metrics-port <port>', 'serve Prometheus metrics at /metrics', parseCount)
    .option('--metrics-host <host>', 'the address to serve them on (default: 127.0.0.1)')
    .action(action(watchCommand))
}
