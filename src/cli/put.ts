import { stat } from 'node:fs/promises'
import { basename, resolve } from 'node:path'
import type { Command } from 'commander'
import { ignore } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { alreadyExists, folderPrefix } from '../common/file-names.js'
import { plural, quote } from '../common/text.js'
import type { PutOptions, Vault, WriteResult } from '../index.js'
import { isUrl } from '../stores/store.js'
import { formatSize } from './arguments.js'
import { forEachFile, reportFailure, totalSize } from './batch.js'
import { type Input, withInput, withWalkedFile } from './input.js'
import { fileNamed } from './lookup.js'
import { concludeWrites } from './report.js'
import { action, EXIT, type Session, usageError } from './session.js'
import { walk } from './walk.js'

interface Flags {
  readonly force?: boolean
  readonly public?: boolean
}

/** A write, with any reason to doubt its input. */
interface Stored extends WriteResult {
  readonly changed?: true
  readonly emptied?: true
}

function optionsFor(session: Session, flags: Flags): PutOptions {
  return { signal: session.signal, overwrite: flags.force, public: flags.public }
}

async function putInput(vault: Vault, name: string, input: Input, options: PutOptions): Promise<Stored> {
  return { ...(await vault.put(name, input.chunks, { ...options, ...input.attributes })), ...input.doubts() }
}

/** Empty input in the place of a file's bytes is often the output of a command that failed. */
function noteIfEmptied(session: Session, stored: Stored, sizeBefore = 0): Stored {
  if (stored.size > 0 || sizeBefore === 0) return stored
  session.warn(`${quote(stored.name)} had ${formatSize(sizeBefore)}, and the input that replaced it was empty.`)
  return { ...stored, emptied: true }
}

async function putFile(session: Session, vault: Vault, path: string, name: string, flags: Flags): Promise<number> {
  const before = flags.force ? await fileNamed(vault, name) : undefined
  const stored = await withInput(session, path, (input) => {
    const onProgress = ({ done }: { done: number }): void =>
      session.progress({ done, total: input.size, unit: 'bytes' })
    return putInput(vault, name, input, { ...optionsFor(session, flags), onProgress })
  })
  const result = noteIfEmptied(session, stored, before?.size)
  session.print({ ok: !result.degraded, ...result }, () => [
    `Stored ${quote(name)}: ${formatSize(result.size)}, version ${result.version}.`,
  ])
  return concludeWrites(session, [result])
}

/** The vault's message about a limit, such as that on a name's length, does not say which of many files is over it. */
function naming(name: string, cause: unknown): unknown {
  if (codeOf(cause) !== 'LIMIT_EXCEEDED') return cause
  return new TallystickError('LIMIT_EXCEEDED', `${quote(name)} cannot be stored. ${messageOf(cause)}`, { cause })
}

async function putFolder(session: Session, vault: Vault, path: string, name: string, flags: Flags): Promise<number> {
  const prefix = folderPrefix(name)
  const stores = (await vault.locations()).flatMap((saved) =>
    saved === null || isUrl(saved) ? [] : resolve(vault.folder, saved),
  )
  const { files, skipped, failed } = await walk(path, prefix, [vault.folder, ...stores], session.signal)
  for (const { path, reason } of skipped) session.warn(`${quote(path)} is left out: ${reason}.`)
  const names = new Set(files.map((file) => file.name))
  const sizesBefore = new Map<string, number>()
  for await (const existing of vault.list(prefix)) {
    if (!names.has(existing.name)) continue
    if (!flags.force) throw alreadyExists(existing.name)
    sizesBefore.set(existing.name, existing.size)
  }

  const unread = failed.map(({ name, error }) => reportFailure(session, name, error))
  const results: Stored[] = []
  const batch = await forEachFile(session, files, async (file, onProgress) => {
    const options = { ...optionsFor(session, flags), onProgress }
    const storing =
      file.path === undefined
        ? vault.put(file.name, [], options)
        : withWalkedFile(session, file.path, (input) => putInput(vault, file.name, input, options))
    const stored = await storing.catch((error) => Promise.reject(naming(file.name, error)))
    results.push(noteIfEmptied(session, stored, sizesBefore.get(file.name)))
  })
  const failures = [...unread, ...batch.failures]
  const degraded = results.some((result) => result.degraded)
  const changed = results.some((result) => result.changed) || undefined
  const size = totalSize(results)
  const folders = failures.filter((failure) => failure.name.endsWith('/')).length
  const counts = Object.entries({ file: failures.length - folders, folder: folders })
  const missing = counts.flatMap(([noun, count]) => (count > 0 ? plural(count, noun) : []))
  session.print(
    { ok: !degraded && failures.length === 0, name, size, degraded, changed, files: results, skipped, failures },
    () => [
      `Stored ${plural(results.length, 'file')} under ${quote(prefix)}: ${formatSize(size)}.`,
      ...(failures.length > 0 ? [`${missing.join(' and ')} could NOT be stored.`] : []),
    ],
  )
  const written = concludeWrites(session, results)
  return failures.length > 0 ? Math.max(batch.exitCode, EXIT.failure) : written
}

async function putCommand(session: Session, path: string, given: string | undefined, flags: Flags): Promise<number> {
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
    .option('--public', 'store tags too, so that anyone with a ticket can audit it')
    .action(action(putCommand))
}
