// A directory store's half-written files: their names, and which of them nobody will finish.
import { randomBytes } from 'node:crypto'
import { basename, join } from 'node:path'
import { hasEnded, instanceName, processName } from '../common/process.js'

/** A half-written file from another machine or thread, or from before a reboot, is taken for dead at this age. */
const ABANDONED_MS = 24 * 3600_000
const TEMPORARY = /^\.tmp-([0-9a-f]+-\d+)-([0-9a-f]+)$/

const inUse = new Set<string>()

/** Gives `use` the path for a new temporary file in `folder`. Whatever it leaves there is abandoned. */
export async function withTemporary<T>(folder: string, use: (path: string) => Promise<T>): Promise<T> {
  const name = `.tmp-${processName()}-${instanceName()}${randomBytes(8).toString('hex')}`
  inUse.add(name)
  try {
    return await use(join(folder, name))
  } finally {
    inUse.delete(name)
  }
}

export function isTemporary(path: string): boolean {
  return TEMPORARY.test(basename(path))
}

/** A writer that is alive can leave a file too: the disk that failed its write may also have refused the removal. */
export function isAbandoned(path: string, modifiedMs: number): boolean {
  const [name, writer, id] = TEMPORARY.exec(basename(path)) ?? []
  if (name === undefined || writer === undefined) return false
  if (writer === processName() && id?.startsWith(instanceName())) return !inUse.has(name)
  return hasEnded(writer) || Date.now() - modifiedMs > ABANDONED_MS
}
