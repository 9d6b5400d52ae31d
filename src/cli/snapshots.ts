import { type Command, Option } from 'commander'
import { messageOf, TallystickError } from '../common/errors.js'
import { readSmallFile } from '../common/files.js'
import { decodeLines, plural, quote } from '../common/text.js'
import type { BackupReport, ForgetOptions, RestoreOptions, SnapshotInfo, StoreReport, Vault } from '../index.js'
import { parseCount } from './arguments.js'
import { concludeWrites, firstFew, table, warnOfFault } from './report.js'
import { action, EXIT, type Session, usageError } from './session.js'
import { formatSize } from './sizes.js'

const MAX_PATTERNS_BYTES = 4 << 20
const SNAPSHOT = 'an id, the beginning of one, or "latest"'

interface BackupFlags {
  /** From --exclude and --exclude-file, in the order given, since the last pattern that fits decides. */
  readonly patterns: readonly ({ readonly pattern: string } | { readonly file: string })[]
  readonly tag?: string[]
  readonly oneFileSystem?: boolean
  readonly dryRun?: boolean
  readonly name?: string
}

function collecting(value: string, earlier: string[] = []): string[] {
  return [...earlier, value]
}

function short({ id }: SnapshotInfo): string {
  return id.slice(0, 8)
}

function patternsIn(file: string): string[] {
  const what = `The exclusion file ${quote(file)}`
  try {
    return decodeLines(readSmallFile(file, what, MAX_PATTERNS_BYTES), what)
  } catch (cause) {
    if (cause instanceof TallystickError) throw cause
    throw new TallystickError('IO', `${what} cannot be read: ${messageOf(cause)}.`, { cause })
  }
}

function backupLines(
  { snapshot, newFiles, changedFiles, addedBytes, skipped }: BackupReport,
  dryRun = false,
): string[] {
  const same = snapshot.files - newFiles - changedFiles
  return [
    `${dryRun ? 'A snapshot would have' : `Stored snapshot ${short(snapshot)}:`} ${plural(snapshot.files, 'file')}, ${formatSize(snapshot.size)}.`,
    `${newFiles} new, ${changedFiles} changed, ${same} as before. ${dryRun ? 'It would add' : 'Added'} ${formatSize(addedBytes)} before parity.`,
    ...(skipped.length > 0 ? [`${plural(skipped.length, 'path')} could NOT be stored whole.`] : []),
  ]
}

function backupCommand(session: Session, words: string[], flags: BackupFlags): Promise<number> {
  const { name, dryRun, oneFileSystem, tag: tags } = flags
  if (words.length === 0) throw usageError('Give the paths to back up, or --name NAME -- COMMAND.')
  const exclude = flags.patterns.flatMap((each) => ('file' in each ? patternsIn(each.file) : each.pattern))
  return session.withVault(async (vault) => {
    // Progress needs a second walk for its total, so it is asked for only when it is shown.
    const call = session.showsProgress ? session.call : { signal: session.signal }
    const options = { ...call, exclude, tags, oneFileSystem, dryRun }
    const report = await (name === undefined
      ? vault.backup(words, options)
      : vault.backup([], { ...options, name, command: words }))
    for (const line of firstFew(report.skipped.map(({ path, reason }) => `warning: ${quote(path)}: ${reason}.`)))
      session.note(line)
    session.print(report, () => backupLines(report, dryRun))
    const written = concludeWrites(session, report.faults)
    return report.skipped.length > 0 ? EXIT.skipped : written
  })
}

/** Restores a snapshot or a folder of one, and gives the exit code. */
export async function restoreTo(
  session: Session,
  vault: Vault,
  snapshot: string,
  target: string,
  options: RestoreOptions,
): Promise<number> {
  const faults: StoreReport[] = []
  const onFault = (fault: StoreReport): void => {
    faults.push(fault)
    warnOfFault(session, fault, 'reading around it.')
  }
  const report = await vault.restore(snapshot, target, { ...session.call, ...options, onFault })
  const { files, size, kept, failures } = report
  for (const { path, reason } of failures) session.note(`error: ${quote(path)}: ${reason}.`)
  if (options.include && files + kept + failures.length === 0) session.warn('No file fits --include.')
  session.print({ ...report, faults }, () => [
    `Restored ${plural(files, 'file')} of snapshot ${short(report.snapshot)} to ${quote(target)}: ${formatSize(size)}.`,
    ...(kept > 0 ? [`Left ${plural(kept, 'file')} that ${kept === 1 ? 'was' : 'were'} there.`] : []),
    ...(failures.length > 0 ? [`${plural(failures.length, 'path')} could NOT be restored whole.`] : []),
  ])
  if (faults.length > 0) session.note(`Next: ${session.command('audit')}`)
  return failures.some(({ lost }) => lost) ? EXIT.lost : failures.length > 0 ? EXIT.failure : EXIT.fine
}

function restoreCommand(session: Session, snapshot: string, target: string, flags: RestoreOptions): Promise<number> {
  session.restoring = true
  return session.withVault((vault) => restoreTo(session, vault, snapshot, target, flags))
}

function snapshotLines(snapshots: readonly SnapshotInfo[]): string[] {
  return table(
    snapshots.map((each) => {
      const { time, host, files, size, paths, tags } = each
      return [
        short(each),
        `${time.slice(0, 19)}Z`,
        host,
        plural(files, 'file'),
        formatSize(size),
        paths.join(' '),
        tags.map((tag) => `#${tag}`).join(' '),
      ]
    }),
  )
}

function snapshotsCommand(session: Session): Promise<number> {
  return session.withVault(async (vault) => {
    const snapshots = await vault.snapshots(session.call)
    session.print({ ok: true, snapshots }, () => snapshotLines(snapshots))
    return EXIT.fine
  })
}

function diffCommand(session: Session, before: string, after: string): Promise<number> {
  return session.withVault(async (vault) => {
    const { added, removed, changed } = await vault.diff(before, after, session.call)
    const marked = (mark: string, paths: readonly string[]): string[] => paths.map((path) => `${mark} ${path}`)
    session.print({ ok: true, added, removed, changed }, () => [
      ...marked('+', added),
      ...marked('-', removed),
      ...marked('M', changed),
    ])
    return EXIT.fine
  })
}

function forgetCommand(session: Session, snapshots: string[], flags: ForgetOptions): Promise<number> {
  return session.withVault(async (vault) => {
    const report = await vault.forget({ ...session.call, ...flags, snapshots })
    const { forgotten, kept, faults } = report
    for (const fault of faults) warnOfFault(session, fault, 'gc or repair will tell it of the removal.')
    const next = flags.dryRun || forgotten.length === 0 ? '' : ` To free the space: ${session.command('gc')}`
    session.print({ ok: true, ...report }, () => [
      ...snapshotLines(forgotten),
      `${flags.dryRun ? 'Would forget' : 'Forgot'} ${plural(forgotten.length, 'snapshot')}, keeping ${kept.length}.${next}`,
    ])
    return EXIT.fine
  })
}

export function register(program: Command): void {
  const patterns: BackupFlags['patterns'][number][] = []
  program
    .command('backup')
    .description("make a snapshot of files and folders, or of a command's output")
    .argument('[paths...]', 'what to back up; or with --name, after --, a command')
    .option('--exclude <pattern>', 'leave out what this gitignore pattern matches', (pattern) =>
      patterns.push({ pattern }),
    )
    .option('--exclude-file <file>', 'the same for each line of this file', (file) => patterns.push({ file }))
    .option('--tag <tag>', 'a label for the snapshot', collecting)
    .option('--one-file-system', 'do not enter other file systems')
    .option('--dry-run', 'say what would be added, and store nothing')
    .option('--name <name>', "store the command's output as a file of this name")
    .action(
      action((session, words: string[], flags: BackupFlags) => backupCommand(session, words, { ...flags, patterns })),
    )
  program
    .command('restore')
    .description('restore a snapshot into a folder')
    .argument('<snapshot>', SNAPSHOT)
    .argument('<target>', 'the folder')
    .option('--include <pattern>', 'restore only what this gitignore pattern matches', collecting)
    .option('-f, --force', 'replace files that are in the way, unless they are right')
    .addOption(new Option('--skip-existing', 'leave files that are in the way').conflicts('force'))
    .action(action(restoreCommand))
  program.command('snapshots').description('list the snapshots, oldest first').action(action(snapshotsCommand))
  program
    .command('diff')
    .description('list the paths that differ between two snapshots')
    .argument('<before>', SNAPSHOT)
    .argument('<after>', SNAPSHOT)
    .action(action(diffCommand))
  const forget = program
    .command('forget')
    .description('drop snapshots, by name or by a policy')
    .argument('[snapshots...]', SNAPSHOT)
  forget.option('--keep-last <n>', 'keep the newest n of each host and set of paths', parseCount)
  for (const [rule, period] of Object.entries({ daily: 'days', weekly: 'weeks', monthly: 'months', yearly: 'years' })) {
    forget.option(`--keep-${rule} <n>`, `keep the newest of each of the last n ${period} that have one`, parseCount)
  }
  forget.option('--dry-run', 'say what would be dropped').action(action(forgetCommand))
}
