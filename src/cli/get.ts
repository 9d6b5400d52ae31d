import { lstat, mkdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import type { Command } from 'commander'
import { collect, ignore } from '../common/async.js'
import { codeOf, TallystickError } from '../common/errors.js'
import { cannotMakeFolder } from '../common/files.js'
import { plural, quote } from '../common/text.js'
import type { Context } from '../vault/context.js'
import { sumOf } from '../vault/format/extents.js'
import type { Revision } from '../vault/format/manifest.js'
import { checkName, folderPrefix, list, notFound } from '../vault/names.js'
import { type ReadOptions, readChunks } from '../vault/read.js'
import { Faults, type FileInfo, type StoreReport } from '../vault/reports.js'
import { formatSize, parseCount, parseSize } from './arguments.js'
import { forEachFile } from './batch.js'
import { exists, type OutputOptions, outputExists, writeOutput } from './output.js'
import { warnOfFault } from './report.js'
import { action, EXIT, type Session, usageError } from './session.js'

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
  readonly context: Context
  readonly flags: Flags
  readonly faults: Faults
}

async function restore(
  job: Job,
  name: string,
  path: string,
  read: ReadOptions,
  output?: OutputOptions,
): Promise<Restored> {
  const { session, context, flags, faults } = job
  const { offset, length, at: version, force } = flags
  const onFault = (fault: StoreReport): void => {
    if (!faults.get(fault.column)) warnOfFault(session, fault, 'reading around it.')
    faults.add(fault)
  }
  let revision: Revision | undefined
  const chunks = readChunks(
    context,
    name,
    { ...read, offset, length, version, onFault, signal: session.signal },
    (found) => {
      revision = found
    },
  )
  const whole = offset === undefined && length === undefined
  const attributes = () => ({ mode: revision?.mode, modifiedMs: whole ? revision?.modifiedMs : undefined })
  const size = await writeOutput(session, path, chunks, { ...output, force, attributes })
  return { name, version: revision?.version ?? 0, size, path }
}

/** The parts of a stored name as a path below a folder, if it is one. Names are arbitrary text. */
function partsOf(relative: string): string[] | undefined {
  const parts = relative === '' ? [] : relative.split('/')
  const forbidden =
    process.platform === 'win32' ? /^\.*$|[\0\\:]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i : /^\.{0,2}$|\0/
  return parts.some((part) => forbidden.test(part)) ? undefined : parts
}

/** Makes folders below `root`, and refuses to pass through a link, which could lead out of it. */
async function makeFolders(root: string, parts: readonly string[]): Promise<void> {
  let folder = root
  for (const part of parts) {
    folder = join(folder, part)
    await mkdir(folder).catch((cause) => {
      if (codeOf(cause) !== 'EEXIST') throw cannotMakeFolder(folder, cause)
    })
    if (!(await lstat(folder)).isDirectory())
      throw new TallystickError('IO', `${quote(folder)} is a file or a link, not a folder.`)
  }
}

async function getFolder(job: Job, prefix: string, files: readonly FileInfo[], root: string): Promise<number> {
  const { session, flags } = job
  if (root === '-' || [flags.offset, flags.length, flags.at].some((flag) => flag !== undefined)) {
    throw usageError(`${quote(prefix)} is a folder. Standard output, --offset, --length and --at are for one file.`)
  }
  const targets = files.map((file) => {
    const isFolder = file.name.endsWith('/') && file.size === 0
    const parts = partsOf(file.name.slice(prefix.length, isFolder ? -1 : undefined))
    return { ...file, isFolder, parts: parts?.length === 0 && !isFolder ? undefined : parts }
  })
  for (const { parts, isFolder } of flags.force || !(await exists(root)) ? [] : targets) {
    if (parts && !isFolder && (await exists(join(root, ...parts)))) throw outputExists(join(root, ...parts))
  }
  await mkdir(root, { recursive: true }).catch((cause) => Promise.reject(cannotMakeFolder(root, cause)))

  const restored: Restored[] = []
  const { failures, exitCode } = await forEachFile(session, targets, async ({ name, parts, isFolder }, onProgress) => {
    if (!parts) throw new TallystickError('IO', `${quote(name)} is not a path inside the folder. Get it by itself.`)
    await makeFolders(root, isFolder ? parts : parts.slice(0, -1))
    if (!isFolder) restored.push(await restore(job, name, join(root, ...parts), { onProgress }, { untrusted: true }))
  })
  const size = sumOf(restored, 'size')
  const result = { ok: failures.length === 0, name: prefix, path: root, size, files: restored, failures }
  session.print({ ...result, faults: job.faults.list() }, () => [
    `Restored ${plural(restored.length, 'file')} to ${quote(root)}: ${formatSize(size)}.`,
    ...(failures.length > 0 ? [`${plural(failures.length, 'file')} could NOT be restored.`] : []),
  ])
  return exitCode
}

async function getFile(job: Job, name: string, out: string): Promise<number> {
  const { session } = job
  // As with cp, a folder is a place to put the file in.
  const [last] =
    out !== '-' && (await stat(out).catch(ignore))?.isDirectory() ? (partsOf(name.split('/').pop() ?? '') ?? []) : []
  const path = last === undefined ? out : join(out, last)
  const restored = await restore(job, name, path, session.call, { untrusted: last !== undefined })
  if (path === '-' || path === '/dev/stdout') return EXIT.fine
  session.print({ ok: true, ...restored, faults: job.faults.list() }, () => [
    `Restored ${quote(name)} to ${quote(path)}: ${formatSize(restored.size)}, version ${restored.version}.`,
  ])
  return EXIT.fine
}

function getCommand(session: Session, name: string, out: string, flags: Flags): Promise<number> {
  session.restoring = true
  return session.withVault(async (context) => {
    const job = { session, context, flags, faults: new Faults() }
    const file = await context.catalog.file(context.keys.fileId(checkName(name)))
    const isFile = file?.name !== undefined && !(name.endsWith('/') && file.size === 0)
    const files = isFile ? [] : await collect(list(context, folderPrefix(name)))
    if (!isFile && files.length === 0) throw notFound(name)
    const exitCode = await (isFile ? getFile(job, name, out) : getFolder(job, folderPrefix(name), files, out))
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
