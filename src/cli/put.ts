import { stat } from 'node:fs/promises'
import { basename, resolve } from 'node:path'
import type { Command } from 'commander'
import { ignore } from '../common/async.js'
import { plural, quote } from '../common/text.js'
import { isUrl } from '../stores/open.js'
import type { WriteResult } from '../vault/change.js'
import type { Context } from '../vault/context.js'
import { sumOf } from '../vault/format/extents.js'
import { checkName, folderPrefix, list } from '../vault/names.js'
import { alreadyExists, type PutOptions, put } from '../vault/put.js'
import { formatSize } from './arguments.js'
import { forEachFile } from './batch.js'
import { withInput } from './input.js'
import { concludeWrites } from './report.js'
import { action, EXIT, type Session, usageError } from './session.js'
import { walk } from './walk.js'

interface Flags {
  readonly force?: boolean
  readonly public?: boolean
}

function optionsFor(session: Session, flags: Flags): PutOptions {
  return { signal: session.signal, overwrite: flags.force, public: flags.public }
}

async function putFile(session: Session, context: Context, path: string, name: string, flags: Flags): Promise<number> {
  const result = await withInput(session, path, ({ chunks, size, attributes }) => {
    const onProgress = ({ done }: { done: number }): void => session.progress({ done, total: size, unit: 'bytes' })
    return put(context, name, chunks, { ...optionsFor(session, flags), onProgress }, attributes)
  })
  session.print({ ok: !result.degraded, ...result }, () => [
    `Stored ${quote(name)}: ${formatSize(result.size)}, version ${result.version}.`,
  ])
  return concludeWrites(session, [result])
}

async function putFolder(
  session: Session,
  context: Context,
  path: string,
  name: string,
  flags: Flags,
): Promise<number> {
  const prefix = folderPrefix(name)
  const stores = context.settings.stores.flatMap((saved) =>
    saved === null || isUrl(saved) ? [] : resolve(context.folder, saved),
  )
  const { files, skipped } = await walk(path, prefix, [context.folder, ...stores], session.signal)
  for (const { path, reason } of skipped) session.warn(`${quote(path)} is left out: ${reason}.`)
  if (!flags.force) {
    const names = new Set(files.map((file) => file.name))
    for await (const existing of list(context, prefix)) if (names.has(existing.name)) throw alreadyExists(existing.name)
  }

  const results: WriteResult[] = []
  const { failures, exitCode } = await forEachFile(session, files, async (file, onProgress) => {
    const options = { ...optionsFor(session, flags), onProgress }
    results.push(
      file.path === undefined
        ? await put(context, file.name, [], options)
        : await withInput(session, file.path, ({ chunks, attributes }) =>
            put(context, file.name, chunks, options, attributes),
          ),
    )
  })
  const degraded = results.some((result) => result.degraded)
  const size = sumOf(results, 'size')
  session.print(
    { ok: !degraded && failures.length === 0, name, size, degraded, files: results, skipped, failures },
    () => [
      `Stored ${plural(results.length, 'file')} under ${quote(prefix)}: ${formatSize(size)}.`,
      ...(failures.length > 0 ? [`${plural(failures.length, 'file')} could NOT be stored.`] : []),
    ],
  )
  const written = concludeWrites(session, results)
  return exitCode === EXIT.fine ? written : exitCode
}

async function putCommand(session: Session, path: string, given: string | undefined, flags: Flags): Promise<number> {
  if (path === '-' && given === undefined) throw usageError('Standard input needs a name: tallystick put - NAME')
  const name = checkName(given ?? basename(resolve(path)))
  const isFolder = path !== '-' && (await stat(path).catch(ignore))?.isDirectory()
  // As with cp, a name that ends in a slash is a folder to put the file in.
  const fileName = name.endsWith('/') && path !== '-' ? name + basename(path) : name
  return session.withVault((context) =>
    isFolder ? putFolder(session, context, path, name, flags) : putFile(session, context, path, fileName, flags),
  )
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
