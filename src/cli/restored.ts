// What `get` does alike for one file and for the files of a folder.
import { quote } from '../common/text.js'
import type { CallOptions, FileInfo, StoreReport, Vault } from '../index.js'
import type { Faults } from '../stores/faults.js'
import { type OutputOptions, writeOutput } from './output.js'
import { warnOfFault } from './report.js'
import type { Session } from './session.js'
import type { Superseded } from './tree.js'

export interface GetFlags {
  readonly offset?: number
  readonly length?: number
  readonly at?: number
  readonly snapshot?: string
  readonly force?: boolean
  readonly skipExisting?: boolean
}

export interface Restored {
  readonly name: string
  readonly version: number
  readonly size: number
  readonly path: string
}

/** One run of `get`. */
export interface Job {
  readonly session: Session
  readonly vault: Vault
  readonly flags: GetFlags
  readonly faults: Faults
  readonly superseded: Superseded[]
}

export function noteFault({ session, faults }: Job, fault: StoreReport): void {
  if (!faults.get(fault.column)) warnOfFault(session, fault, 'reading around it.')
  faults.add(fault)
}

export async function restore(
  job: Job,
  name: string,
  path: string,
  read: CallOptions,
  output: OutputOptions,
): Promise<Restored> {
  const { session, vault, flags } = job
  const { offset, length, at: version, snapshot } = flags
  const onFault = (fault: StoreReport): void => noteFault(job, fault)
  let file: FileInfo | undefined
  const onStart = (found: FileInfo): void => {
    file = found
  }
  const chunks = vault.chunks(name, { ...read, offset, length, version, snapshot, onFault, onStart })
  const whole = offset === undefined && length === undefined
  const attributes = () => ({ mode: file?.mode && file.mode & 0o777, modifiedMs: whole ? file?.modifiedMs : undefined })
  const size = await writeOutput(session, path, chunks, { ...output, attributes })
  return { name, version: file?.version ?? 0, size, path }
}

/** Whether the command was given in a way that suits only one file. */
export function wantsOneFile({ offset, length, at }: GetFlags, out: string): boolean {
  return out === '-' || [offset, length, at].some((flag) => flag !== undefined)
}

/** Says that the older side of a name is left out, and how to get it. */
export function leaveOut({ session, superseded }: Job, older: Superseded, version?: number): void {
  const [was, is] = older.name.endsWith('/') ? ['folder', 'file'] : ['file', 'folder']
  const command = session.command('get', older.name, 'OUT', ...(version === undefined ? [] : ['--at', String(version)]))
  session.warn(
    `The ${was} ${quote(older.name)} is left out, since the ${is} of that name is newer. To get it: ${command}`,
  )
  superseded.push(older)
}
