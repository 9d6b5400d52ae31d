import { stat } from 'node:fs/promises'
import { basename, resolve } from 'node:path'
import type { Command } from 'commander'
import { ignore } from '../common/async.js'
import { quote } from '../common/text.js'
import type { Vault } from '../index.js'
import { withInput } from './input.js'
import { fileNamed } from './lookup.js'
import { putFolder } from './put-folder.js'
import { concludeWrites } from './report.js'
import { action, EXIT, type Session, usageError } from './session.js'
import { formatSize } from './sizes.js'
import { isSame, noteIfEmptied, type PutFlags, putInput } from './stored.js'

async function putFile(session: Session, vault: Vault, path: string, name: string, flags: PutFlags): Promise<number> {
  const before = flags.force || flags.skipExisting ? await fileNamed(vault, name) : undefined
  const stored = await withInput(session, path, async (input) => {
    if (flags.skipExisting && before && isSame(before, { size: input.size, ...input.attributes })) return undefined
    const onProgress = ({ done }: { done: number }): void =>
      session.progress({ done, total: input.size, unit: 'bytes' })
    return putInput(vault, name, input, {
      signal: session.signal,
      overwrite: flags.force,
      public: flags.public,
      onProgress,
    })
  })
  if (!stored) {
    const { size, version, storedAt } = before ?? {}
    session.print({ ok: true, name, size, version, storedAt, degraded: false, faults: [], existing: 1 }, () => [
      `Left out ${quote(name)}, which the vault already has.`,
    ])
    return EXIT.fine
  }
  const result = noteIfEmptied(session, stored, before?.size)
  session.print({ ok: !result.degraded, ...result, existing: flags.skipExisting && 0 }, () => [
    `Stored ${quote(name)}: ${formatSize(result.size)}, version ${result.version}.`,
  ])
  return concludeWrites(session, result.faults)
}

async function putCommand(session: Session, path: string, given: string | undefined, flags: PutFlags): Promise<number> {
  if (path === '-' && given === undefined) throw usageError('Standard input needs a name: tallystick put - NAME')
  const name = given ?? basename(resolve(path))
  const isFolder = path !== '-' && (await stat(path).catch(ignore))?.isDirectory()
  // As with cp, a name that ends in a slash is a folder to put the file in.
  const fileName = name.endsWith('/') && path !== '-' ? name + basename(path) : name
  return session.withVault(async (vault) => {
    // Looking the name up refuses one that is not valid, before any input is read.
    await fileNamed(vault, name)
    return isFolder ? putFolder(session, vault, path, name, flags) : putFile(session, vault, path, fileName, flags)
  })
}

export function register(program: Command): void {
  program
    .command('put')
    .description('store a file or a folder')
    .argument('<path>', 'a file, a folder, or - for standard input')
    .argument('[name]', 'its name in the vault (default: the last part of the path)')
    .option('-f, --force', 'replace files that have these names')
    .option('--skip-existing', 'leave out files that are stored with the same size and time')
    .option('--public', 'store tags too, so that anyone with a ticket can audit it')
    .action(action(putCommand))
}
