import { join } from 'node:path'
import type { Command } from 'commander'
import { KeyFile } from '../common/key-file.js'
import { plural, quote } from '../common/text.js'
import type { RecoverReport } from '../index.js'
import { Vault } from '../vault/vault.js'
import { parseMoment } from './arguments.js'
import { PASSPHRASE_WAYS } from './passphrases.js'
import { firstFew, nextSteps, storeGrid, unexplainedLines } from './report.js'
import { action, EXIT, type Session, usageError } from './session.js'

const KEY_FILE = 'key'

interface Flags {
  readonly key?: string
  readonly asOf?: Date
  readonly catalog?: string
}

async function recovered(
  session: Session,
  stores: string[],
  { key: keyFile, ...flags }: Flags,
): Promise<RecoverReport> {
  const { folder, timeoutMs, passphrases } = session
  const recover = (passphrase: string | undefined): Promise<RecoverReport> =>
    Vault.recover(folder, { ...session.call, ...flags, keyFile, passphrase, stores, timeoutMs })
  if (keyFile !== undefined) return passphrases.unlocking(keyFile, recover)
  if (passphrases.given() === undefined && !passphrases.canAsk) {
    throw usageError(`Give a copy of the key with --key, or the passphrase of its deposit ${PASSPHRASE_WAYS}.`)
  }
  return recover(passphrases.given() ?? (await passphrases.ask('Passphrase of the deposit: ')))
}

/** "0 files" would alarm someone who has only ever made backups. */
function contentsOf({ files, snapshots }: RecoverReport): string {
  if (snapshots === 0) return plural(files, 'file')
  return `${files > 0 ? `${plural(files, 'file')} and ` : ''}${plural(snapshots, 'snapshot')}`
}

function pastLines(session: Session, { asOf, stores, remembering = [] }: RecoverReport): string[] {
  const others = stores.map(({ column }) => column).filter((column) => !remembering.includes(column))
  const doubt =
    remembering.length === 0
      ? 'NO STORE HAS A HISTORY. This is only what is left from before that time: files may be missing, and whoever had the key may have changed any.'
      : `Without a history of that time: ${others.length === 1 ? 'store' : 'stores'} ${others.join(', ')}. Such a store is read only where the others do not suffice, and whoever had the key may have changed what it gives.`
  return [
    `This vault shows the stores as of ${asOf}, and is read-only.`,
    ...(others.length > 0 ? [doubt] : []),
    `Before that history expires, copy it into a new vault: ${session.command('copy', 'NEW')}`,
  ]
}

function presentLines(session: Session, { unexplained, stores }: RecoverReport): string[] {
  return [
    ...unexplainedLines(session, unexplained),
    ...nextSteps(session, stores),
    `To check every block, and complete any write that a store missed: ${session.command('repair')}`,
  ]
}

function hasLockedKey(folder: string): boolean {
  try {
    return new KeyFile(join(folder, KEY_FILE)).isLocked
  } catch {
    return false
  }
}

async function recoverCommand(session: Session, stores: string[], flags: Flags): Promise<number> {
  session.restoring = true
  const { folder } = session
  const wasLocked = hasLockedKey(folder)
  const report = await recovered(session, stores, flags)
  if (wasLocked && !hasLockedKey(folder))
    session.warn(`The vault's key file is no longer locked. To lock it: ${session.command('key', 'lock')}`)
  session.print(report, () => [
    `Recovered ${contentsOf(report)} into ${quote(folder)}.`,
    ...storeGrid(report.stores),
    ...firstFew(
      report.conflicts.map((name) => `A change made through another copy of the catalog is kept as ${quote(name)}.`),
    ),
    ...firstFew(
      report.unreadable.map(({ name, version }) => {
        if (version === 0)
          return 'No store gave an intact manifest for a pack of small files. Try again with more stores.'
        const file = name === null ? 'a file' : `${quote(name)}, so an older one stands in`
        return `No store gave an intact manifest for version ${version} of ${file}. Try again with more stores.`
      }),
    ),
    ...firstFew(
      report.incompleteSnapshots.map(
        (id) =>
          `Snapshot ${id.slice(0, 8)} needs chunks that these stores do not have. The rest of it can be restored.`,
      ),
    ),
    ...(report.asOf ? pastLines : presentLines)(session, report),
  ])
  return report.unreadable.length + report.incompleteSnapshots.length > 0 ? EXIT.lost : EXIT.fine
}

export function register(program: Command): void {
  program
    .command('recover')
    .description('rebuild a lost, damaged or outdated vault folder')
    .argument('<stores...>', 'enough of its stores, in any order')
    .option('--key <file>', 'a copy of its key file (default: its deposit on the stores, with a passphrase)')
    .option(
      '--as-of <time>',
      'a read-only vault of the stores as they were then, such as 2026-12-20T03:00 or 2d',
      parseMoment,
    )
    .option('--catalog <url>', 'keep the catalog in PostgreSQL, at this postgres:// URL')
    .action(action(recoverCommand))
}
