import { mkdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import type { Command } from 'commander'
import { collect, ignore } from '../common/async.js'
import { codeOf } from '../common/errors.js'
import { folderPrefix, notFound } from '../common/file-names.js'
import { cannotMakeFolder } from '../common/files.js'
import { plural, quote } from '../common/text.js'
import type { FileInfo, ReadOptions, StoreReport, Vault } from '../index.js'
import { Faults } from '../stores/faults.js'
import { formatSize, parseCount, parseSize } from './arguments.js'
import { forEachFile, totalSize } from './batch.js'
import { Destination } from './destination.js'
import { fileNamed } from './lookup.js'
import { exists, type OutputOptions, outputExists, writeOutput } from './output.js'
import { warnOfFault } from './report.js'
import { action, EXIT, type Session, usageError } from './session.js'
import { partsOf, type Superseded, type Tree, treeOf } from './tree.js'

interface Flags {
  readonly offset?: number
  readonly length?: number
  readonly at?: number
  readonly force?: boolean
}

interface Restored {
  readonly name: string
  readonly version: number
  readonly size: number
  readonly path: string
}

/** One run of `get`. */
interface Job {
  readonly session: Session
  readonly vault: Vault
  readonly flags: Flags
  readonly faults: Faults
  readonly superseded: Superseded[]
}

async function restore(
  job: Job,
  name: string,
  path: string,
  read: ReadOptions,
  output?: OutputOptions,
): Promise<Restored> {
  const { session, vault, flags, faults } = job
  const { offset, length, at: version, force } = flags
  const onFault = (fault: StoreReport): void => {
    if (!faults.get(fault.column)) warnOfFault(session, fault, 'reading around it.')
    faults.add(fault)
  }
  let file: FileInfo | undefined
  const onStart = (found: FileInfo): void => {
    file = found
  }
  const chunks = vault.chunks(name, { ...read, offset, length, version, onFault, onStart, signal: session.signal })
  const whole = offset === undefined && length === undefined
  const attributes = () => ({ mode: file?.mode, modifiedMs: whole ? file?.modifiedMs : undefined })
  const size = await writeOutput(session, path, chunks, { ...output, force, attributes })
  return { name, version: file?.version ?? 0, size, path }
}

/** Whether the command was given in a way that suits only one file. */
function wantsOneFile({ offset, length, at }: Flags, out: string): boolean {
  return out === '-' || [offset, length, at].some((flag) => flag !== undefined)
}

/** Says that the older side of a name is left out, and how to get it. */
function leaveOut({ session, superseded }: Job, older: Superseded, version?: number): void {
  const [was, is] = older.name.endsWith('/') ? ['folder', 'file'] : ['file', 'folder']
  const command = session.command('get', older.name, 'OUT', ...(version === undefined ? [] : ['--at', String(version)]))
  session.warn(
    `The ${was} ${quote(older.name)} is left out, since the ${is} of that name is newer. To get it: ${command}`,
  )
  superseded.push(older)
}

async function getFolder(job: Job, prefix: string, tree: Tree, root: string): Promise<number> {
  const { session, vault, flags, superseded } = job
  if (wantsOneFile(flags, root)) {
    throw usageError(`${quote(prefix)} is a folder. Standard output, --offset, --length and --at are for one file.`)
  }
  const { targets } = tree
  for (const { parts, isFolder } of flags.force || !(await exists(root)) ? [] : targets) {
    if (parts && !isFolder && (await exists(join(root, ...parts)))) throw outputExists(join(root, ...parts))
  }
  await mkdir(root, { recursive: true }).catch((cause) => Promise.reject(cannotMakeFolder(root, cause)))

  for (const older of tree.superseded) {
    leaveOut(job, older, older.name.endsWith('/') ? undefined : (await fileNamed(vault, older.name))?.version)
  }

  const destination = new Destination(root, tree.root, session.signal)
  const restored: Restored[] = []
  const { failures, exitCode } = await forEachFile(session, targets, async (target, onProgress) => {
    const path = await destination.prepare(target)
    if (!target.isFolder) restored.push(await restore(job, target.name, path, { onProgress }, { untrusted: true }))
  })
  const size = totalSize(restored)
  const result = { ok: failures.length === 0, name: prefix, path: root, size, files: restored, superseded, failures }
  session.print({ ...result, faults: job.faults.list() }, () => [
    `Restored ${plural(restored.length, 'file')} to ${quote(root)}: ${formatSize(size)}.`,
    ...(failures.length > 0 ? [`${plural(failures.length, 'file')} could NOT be restored.`] : []),
  ])
  return exitCode
}

/** Whether `path` is a device or a pipe, such as /dev/stdout, which can take only one file. */
async function isDevice(path: string): Promise<boolean> {
  const info = await stat(path).catch(ignore)
  return path === '/dev/stdout' || (info !== undefined && !info.isFile() && !info.isDirectory())
}

async function filesUnder(vault: Vault, prefix: string, namesake: FileInfo | undefined): Promise<FileInfo[]> {
  return collect(vault.list(prefix)).catch((error) =>
    // A file's name may be as long as a name can be, and then leaves no room for a slash.
    namesake && codeOf(error) === 'LIMIT_EXCEEDED' ? [] : Promise.reject(error),
  )
}

async function getFile(job: Job, name: string, out: string): Promise<number> {
  const { session, superseded } = job
  // As with cp, a folder is a place to put the file in.
  const [last] =
    out !== '-' && (await stat(out).catch(ignore))?.isDirectory() ? (partsOf(name.split('/').pop() ?? '') ?? []) : []
  const path = last === undefined ? out : join(out, last)
  const restored = await restore(job, name, path, session.call, { untrusted: last !== undefined })
  if (path === '-' || path === '/dev/stdout') return EXIT.fine
  session.print({ ok: true, ...restored, superseded, faults: job.faults.list() }, () => [
    `Restored ${quote(name)} to ${quote(path)}: ${formatSize(restored.size)}, version ${restored.version}.`,
  ])
  return EXIT.fine
}

/** Restores the file or the folder that has this name. If both do, it is the newer, unless the command says which. */
async function getNamed(job: Job, name: string, out: string): Promise<number> {
  const { session, vault, flags } = job
  const prefix = folderPrefix(name)
  const file = await fileNamed(vault, name)
  if (file && name === prefix && file.size > 0) return getFile(job, name, out)
  const tree = treeOf(prefix, await filesUnder(vault, prefix, file))
  if (!file || name === prefix) {
    if (tree.targets.length === 0) throw notFound(name)
    return getFolder(job, prefix, tree, out)
  }
  if (tree.root.folderMs < Date.parse(file.storedAt)) {
    if (tree.root.folderMs > -Infinity) leaveOut(job, { name: prefix, by: name })
  } else if (wantsOneFile(flags, out) || (await isDevice(out))) {
    session.warn(`This is the file ${quote(name)}. The folder ${quote(prefix)} is newer.`)
  } else {
    leaveOut(job, { name, by: prefix }, file.version)
    return getFolder(job, prefix, tree, out)
  }
  return getFile(job, name, out)
}

function getCommand(session: Session, name: string, out: string, flags: Flags): Promise<number> {
  session.restoring = true
  return session.withVault(async (vault) => {
    const job = { session, vault, flags, faults: new Faults(), superseded: [] }
    const exitCode = await getNamed(job, name, out)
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
    .option('-f, --force', 'replace files that are in the way')
    .action(action(getCommand))
}
