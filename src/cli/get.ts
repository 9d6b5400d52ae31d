import { stat } from 'node:fs/promises'
import { join } from 'node:path'
import { type Command, Option } from 'commander'
import { ignore } from '../common/async.js'
import { codeOf } from '../common/errors.js'
import { folderPrefix, notFound } from '../common/file-names.js'
import { quote } from '../common/text.js'
import type { FileInfo } from '../index.js'
import { Faults } from '../stores/faults.js'
import { parseCount, parseSize } from './arguments.js'
import { getFolder } from './get-folder.js'
import { fileNamed } from './lookup.js'
import { exists } from './output.js'
import { type GetFlags, type Job, leaveOut, restore, wantsOneFile } from './restored.js'
import { action, EXIT, type Session, usageError } from './session.js'
import { formatSize } from './sizes.js'
import { restoreTo } from './snapshots.js'
import { partsOf, type Tree, treeOf } from './tree.js'

/** Whether `path` is a device or a pipe, such as /dev/stdout, which can take only one file. */
async function isDevice(path: string): Promise<boolean> {
  const info = await stat(path).catch(ignore)
  return path === '/dev/stdout' || (info !== undefined && !info.isFile() && !info.isDirectory())
}

function treeUnder({ session, vault }: Job, prefix: string, namesake: FileInfo | undefined): Promise<Tree | undefined> {
  return treeOf(prefix, vault.list(prefix), session.signal).catch((error) =>
    // A file's name may be as long as a name can be, and then leaves no room for a slash.
    namesake && codeOf(error) === 'LIMIT_EXCEEDED' ? undefined : Promise.reject(error),
  )
}

async function getFile(job: Job, name: string, out: string): Promise<number> {
  const { session, vault, flags, superseded } = job
  // As with cp, a folder is a place to put the file in.
  const [last] =
    out !== '-' && (await stat(out).catch(ignore))?.isDirectory() ? (partsOf(name.split('/').pop() ?? '') ?? []) : []
  const path = last === undefined ? out : join(out, last)
  if (flags.skipExisting && path !== '-' && exists(path) && !(await isDevice(path))) {
    const { version, size } = await vault.stat(name)
    session.print({ ok: true, name, version, size, path, superseded, faults: [], existing: 1 }, () => [
      `Left out ${quote(name)}, since ${quote(path)} exists.`,
    ])
    return EXIT.fine
  }
  const restored = await restore(job, name, path, session.call, { force: flags.force, untrusted: last !== undefined })
  if (path === '-' || path === '/dev/stdout') return EXIT.fine
  session.print(
    { ok: true, ...restored, superseded, faults: job.faults.list(), existing: flags.skipExisting && 0 },
    () => [`Restored ${quote(name)} to ${quote(path)}: ${formatSize(restored.size)}, version ${restored.version}.`],
  )
  return EXIT.fine
}

/** Restores the file or the folder that has this name. If both do, it is the newer, unless the command says which. */
async function getNamed(job: Job, name: string, out: string): Promise<number> {
  const { session, vault, flags } = job
  const prefix = folderPrefix(name)
  const file = await fileNamed(vault, name)
  if (file && name === prefix && file.size > 0) return getFile(job, name, out)
  const tree = await treeUnder(job, prefix, file)
  if (!file || name === prefix) {
    if (!tree || tree.files === 0) throw notFound(name)
    return getFolder(job, tree, out)
  }
  if (!tree || tree.newestMs < Date.parse(file.storedAt)) {
    if (tree && tree.newestMs > -Infinity) leaveOut(job, { name: prefix, by: name })
  } else if (wantsOneFile(flags, out) || (await isDevice(out))) {
    session.warn(`This is the file ${quote(name)}. The folder ${quote(prefix)} is newer.`)
  } else {
    leaveOut(job, { name, by: prefix }, file.version)
    return getFolder(job, tree, out)
  }
  return getFile(job, name, out)
}

async function getFromSnapshot(job: Job, snapshot: string, name: string, out: string): Promise<number> {
  const { session, vault, flags } = job
  const file = name.endsWith('/')
    ? undefined
    : await vault
        .stat(name, { snapshot, signal: session.signal })
        .catch((error) => (codeOf(error) === 'NOT_FOUND' ? undefined : Promise.reject(error)))
  if (file) return getFile(job, name, out)
  if (!wantsOneFile(flags, out)) return restoreTo(session, vault, snapshot, out, { ...flags, folder: name })
  await vault.stat(folderPrefix(name), { snapshot, signal: session.signal })
  throw usageError(`${quote(name)} is a folder. Standard output, --offset, --length and --at are for one file.`)
}

function getCommand(session: Session, name: string, out: string, flags: GetFlags): Promise<number> {
  session.restoring = true
  return session.withVault(async (vault) => {
    const job = { session, vault, flags, faults: new Faults(), superseded: [] }
    const exitCode = await (flags.snapshot === undefined
      ? getNamed(job, name, out)
      : getFromSnapshot(job, flags.snapshot, name, out))
    if (job.faults.list().length > 0) session.note(`Next: ${session.command('audit')}`)
    return exitCode
  })
}

export function register(program: Command): void {
  program
    .command('get')
    .description('restore a file, a range of one, or a folder')
    .argument('<name>', 'a file or a folder in the vault')
    .argument('<out>', 'where to write it, or - for standard output')
    .option('--offset <size>', 'where the range begins', parseSize)
    .option('--length <size>', 'how long the range is, at most', parseSize)
    .option('--at <version>', 'one of the retained versions', parseCount)
    .addOption(new Option('--snapshot <snapshot>', 'take it from this snapshot').conflicts('at'))
    .option('-f, --force', 'replace files that are in the way')
    .addOption(new Option('--skip-existing', 'leave out files that are there already').conflicts('force'))
    .action(action(getCommand))
}
