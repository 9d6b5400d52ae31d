import { existsSync } from 'node:fs'
import { join, sep } from 'node:path'
import type { Command } from 'commander'
import { plural, quote } from '../common/text.js'
import { parseLocation } from '../stores/location.js'
import { isUrl } from '../stores/store.js'
import { Vault } from '../vault/vault.js'
import { parseCount } from './arguments.js'
import { exitCodeOf, repairLines } from './outcomes.js'
import { storeGrid } from './report.js'
import { action, EXIT, type Session, usageError } from './session.js'

interface InitFlags {
  readonly parity?: number
  readonly keep?: number
  readonly catalog?: string
}

/** "host:7411" and "me@host:/backup" would become local folders, whose owner believes that they are elsewhere. */
function refuseBareHost(location: string): void {
  if (isUrl(location) || !/^[^/\\:]{2,}:/.test(location) || existsSync(location)) return
  throw usageError(
    `${quote(location)} looks like an address. A server's begins with https://, http:// or ssh://, a bucket's with s3://, and an rclone remote's with rclone:. ` +
      'For a local folder of that name, put "./" before it.',
  )
}

/** A server that is sent another's token can delete what that one holds. */
async function warnOfSharedTokens(session: Session, vault: Vault): Promise<void> {
  const sources = (await vault.locations()).flatMap((saved) => {
    const place = saved !== null && isUrl(saved) ? parseLocation(saved) : undefined
    return place?.kind === 'server' ? [place.options['token-file'] ?? place.options['token-env']] : []
  })
  if (new Set(sources).size === sources.length) return
  session.warn(
    "Some servers share a token, so each of them could delete the others' data. Give each its own, with ?token-file=PATH.",
  )
}

async function initCommand(session: Session, given: string[], flags: InitFlags): Promise<number> {
  for (const store of given) refuseBareHost(store)
  const created = await Vault.create(session.folder, {
    ...flags,
    ...session.opening,
    stores: given.length > 0 ? given : undefined,
  })
  return session.withVault(async (vault) => {
    const { ok, stores, parity, keep } = await vault.status(session.call)
    const { keyFile } = vault
    const places = stores.map(({ column, location, status, detail }) => ({ column, location, status, detail }))
    session.print({ ok, vault: vault.folder, keyFile, parity, keep, stores: places }, () => [
      `Created the vault ${quote(vault.folder)}: ${stores.length - parity}+${parity}, so any ${plural(parity, 'store')} may be lost.`,
      ...storeGrid(stores),
      `Copy ${quote(keyFile)} somewhere safe. Without it nothing can be restored.`,
      `Or put it on the stores, under a passphrase: ${session.command('key', 'deposit')}`,
    ])
    const holder = stores.find(({ location }) => keyFile.startsWith(join(location, sep)))
    if (holder) session.warn(`The key is inside the store ${holder.location}, so whoever has that store has the key.`)
    await warnOfSharedTokens(session, vault)
    if (given.length === 0)
      session.note('note: These stores share one disk, and will not survive its loss. Name your own for that.')
    return EXIT.fine
  }, created)
}

function replaceCommand(session: Session, old: string, next: string): Promise<number> {
  refuseBareHost(next)
  return session.withVault(async (vault) => {
    const report = await vault.replace(old, next, session.call)
    if (isUrl(next)) await warnOfSharedTokens(session, vault)
    const parity = vault.parity
    const summary = 'Attached the store and checked its column'
    await session.printLong(report, () => repairLines(session, report, parity, summary))
    return exitCodeOf(report, parity)
  })
}

function upgradeCommand(session: Session): Promise<number> {
  return session.withVault(async (vault) => {
    const { from, to } = await vault.upgrade(session.call)
    session.print({ ok: true, from, to }, () =>
      from === to
        ? [`The vault already has format ${to}.`]
        : [
            `The vault now has format ${to}, which earlier releases refuse.`,
            `To pack its small files: ${session.command('gc')}`,
          ],
    )
    return EXIT.fine
  })
}

export function register(program: Command): void {
  program
    .command('init')
    .description('create a vault and its key')
    .argument(
      '[stores...]',
      'folders, https:// or ssh:// servers, s3:// buckets or rclone: remotes (default: six folders inside the vault)',
    )
    .option('--parity <k>', 'how many stores may be lost (default: two in seven)', parseCount)
    .option('--keep <n>', 'how many versions of each file to retain (default: 1)', parseCount)
    .option('--catalog <url>', 'keep the catalog in PostgreSQL, at this postgres:// URL')
    .action(action(initCommand))
  program
    .command('replace')
    .description('move a column to another store, or rebuild a wiped one')
    .argument('<old>', 'a store, or the number of its column')
    .argument('<new>', 'an empty store, or the same one')
    .action(action(replaceCommand))
  program
    .command('upgrade')
    .description('move a vault to the newest format, which packs small files')
    .action(action(upgradeCommand))
}
