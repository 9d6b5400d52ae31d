import { type Command, Option } from 'commander'
import { plural, quote } from '../common/text.js'
import type { AuditOptions, GcOptions, ReadEstimate, StoreHealth, VaultStatus } from '../index.js'
import { countUnreachable } from '../stores/faults.js'
import { formatDuration, parseCount } from './arguments.js'
import { auditLines, exitCodeOf, repairLines, warnOfCost } from './outcomes.js'
import { firstFew, nextSteps, storeGrid, unexplainedLines } from './report.js'
import { action, EXIT, type Session } from './session.js'
import { formatSize } from './sizes.js'

function chosen(names: string[]): string[] | undefined {
  return names.length > 0 ? names : undefined
}

function auditCommand(
  session: Session,
  names: string[],
  flags: Pick<AuditOptions, 'rounds' | 'full' | 'quick'>,
): Promise<number> {
  return session.withVault(async (vault) => {
    const onEstimate = (estimate: ReadEstimate): void => warnOfCost(session, estimate, 'audit')
    const report = await vault.audit({ ...session.call, ...flags, names: chosen(names), onEstimate })
    await session.printLong(report, () => auditLines(session, report, vault.parity))
    return exitCodeOf(report, vault.parity)
  })
}

function repairCommand(session: Session, names: string[]): Promise<number> {
  return session.withVault(async (vault) => {
    const report = await vault.repair({ ...session.call, names: chosen(names) })
    await session.printLong(report, () => repairLines(session, report, vault.parity))
    return exitCodeOf(report, vault.parity)
  })
}

function recordOf({ audits, failedAudits, lastFailureAt, remembers, retainMs }: StoreHealth): string[] {
  const failures = lastFailureAt === null ? '' : `, ${failedAudits} failed, last on ${lastFailureAt.slice(0, 10)}`
  const memory = retainMs === null ? 'keeps versions' : `remembers ${formatDuration(retainMs)}`
  return [plural(audits, 'audit') + failures, remembers ? memory : '']
}

function memoryLine({ stores, parity, enoughRemember, asOf }: VaultStatus): string {
  if (asOf !== null) return `It shows the stores as of ${asOf}, and is read-only.`
  const [count, needed] = [stores.filter(({ remembers }) => remembers).length, stores.length - parity]
  const who = count === 0 ? 'No store remembers' : `${count} of the stores ${count === 1 ? 'remembers' : 'remember'}`
  return `${who} what is deleted, ${enoughRemember ? 'which is enough to' : `and it takes ${needed} to`} recover as of an earlier time.`
}

function statusLines(session: Session, folder: string, report: VaultStatus): string[] {
  const { stores, parity, keep, files, size, filesToRepair, filesNeverAudited, oldestAuditAt } = report
  const lines = [
    `Vault ${quote(folder)}: ${stores.length - parity}+${parity}, keeping ${plural(keep, 'version')}; ${plural(files, 'file')}, ${formatSize(size)}.`,
    ...storeGrid(stores, recordOf),
  ]
  if (report.snapshots > 0)
    lines.push(`${plural(report.snapshots, 'snapshot')}, taking ${formatSize(report.snapshotBytes)} before parity.`)
  lines.push(memoryLine(report))
  if (report.keyDeposited) lines.push('The key is deposited on the stores.')
  if (report.format === 1) lines.push(`It has format 1. To store small files cheaply: ${session.command('upgrade')}`)
  if (oldestAuditAt !== null) lines.push(`The oldest audit is from ${oldestAuditAt.slice(0, 19)}Z.`)
  if (filesNeverAudited > 0)
    lines.push(`Never audited: ${plural(filesNeverAudited, 'file')}, not counting quick audits.`)
  if (filesToRepair > 0) lines.push(`In need of repair: ${plural(filesToRepair, 'file')}.`)
  return [...lines, ...nextSteps(session, stores, parity)]
}

function statusCommand(session: Session): Promise<number> {
  return session.withVault(async (vault) => {
    const report = await vault.status(session.call)
    session.print(report, () => statusLines(session, vault.folder, report))
    const offline = countUnreachable(report.stores)
    return report.ok ? EXIT.fine : offline > report.parity && report.files > 0 ? EXIT.lost : EXIT.damage
  })
}

function gcCommand(session: Session, flags: Pick<GcOptions, 'dropUnexplained' | 'maxUnused'>): Promise<number> {
  return session.withVault(async (vault) => {
    const report = await vault.gc({ ...session.call, ...flags })
    const packs = report.packsRewritten > 0 ? ` and ${plural(report.packsRewritten, 'pack')}` : ''
    const faulty = report.stores.filter((store) => store.status !== 'ok')
    session.print(report, () => [
      `Removed ${plural(report.objectsRemoved, 'object')}, ${formatSize(report.bytesFreed)}; compacted ${plural(report.filesCompacted, 'file')}${packs}.`,
      ...(faulty.length > 0 ? ['These stores were not swept:', ...storeGrid(faulty)] : []),
      ...firstFew(report.skipped.map(({ name, reason }) => `${quote(name)} was not compacted. ${reason}`)),
      ...unexplainedLines(session, report.unexplained),
    ])
    // A compaction that has to wait, as on a full store, leaves every file as safe as it was.
    return faulty.length > 0 ? EXIT.damage : EXIT.fine
  })
}

export function register(program: Command): void {
  const NAMES = 'files or folders (default: all)'
  program
    .command('audit')
    .description('check that every store still holds its part')
    .argument('[names...]', NAMES)
    .addOption(new Option('--rounds <n>', 'independent samples to take').argParser(parseCount).conflicts('full'))
    .addOption(
      new Option('--quick', 'take one sample of all the files, at the same cost at any size').conflicts('full'),
    )
    .option('--full', 'read every block, fingerprint and manifest')
    .action(action(auditCommand))
  program
    .command('repair')
    .description('find all damage and heal it')
    .argument('[names...]', NAMES)
    .action(action(repairCommand))
  program.command('status').description('show the stores, and what audits have found').action(action(statusCommand))
  program
    .command('gc')
    .description('free what no version needs, and compact files')
    .option('--drop-unexplained', 'also delete the segments that recover found no manifest for')
    .option(
      '--max-unused <percent>',
      "how much of the snapshots' packs may stay unused (default: 5)",
      (text) => parseCount(text.replace(/%$/, '')) / 100,
    )
    .action(action(gcCommand))
}
