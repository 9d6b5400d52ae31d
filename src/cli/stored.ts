// What `put` does alike for one file and for each file of a folder.
import { quote } from '../common/text.js'
import type { FileInfo, PutOptions, Vault, WriteResult } from '../index.js'
import type { Input } from './input.js'
import type { Session } from './session.js'
import { formatSize } from './sizes.js'

export interface PutFlags {
  readonly force?: boolean
  readonly public?: boolean
  readonly skipExisting?: boolean
}

/** A write, with any reason to doubt its input. */
export interface Stored extends WriteResult {
  readonly changed?: true
  readonly emptied?: true
}

export async function putInput(vault: Vault, name: string, input: Input, options: PutOptions): Promise<Stored> {
  return { ...(await vault.put(name, input.chunks, { ...options, ...input.attributes })), ...input.doubts() }
}

/** Whether `--skip-existing` leaves a source out. */
export function isSame(stored: FileInfo, source: { size: number | undefined; modifiedMs?: number }): boolean {
  return stored.size === source.size && stored.modifiedMs !== undefined && stored.modifiedMs === source.modifiedMs
}

/** Empty input in the place of a file's bytes is often the output of a command that failed. */
export function noteIfEmptied(session: Session, stored: Stored, sizeBefore = 0): Stored {
  if (stored.size > 0 || sizeBefore === 0) return stored
  session.warn(`${quote(stored.name)} had ${formatSize(sizeBefore)}, and the input that replaced it was empty.`)
  return { ...stored, emptied: true }
}
