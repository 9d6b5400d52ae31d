import { codeOf, TallystickError } from './errors.js'

/** What this machine can run out of, by the system's code. */
const SHORTAGES: Readonly<Record<string, string>> = {
  EMFILE: 'This process has as many files open as it may. Raise the limit, as with "ulimit -n 1024".',
  ENFILE: 'This machine has as many files open as it may. End some programs, or raise its limit.',
  ENOMEM: 'This machine is out of memory.',
  ENOBUFS: 'This machine is out of memory for its network.',
}

/** A call to a store failed because of this machine. It says nothing of the store, and must not count against it. */
export class LocalTrouble extends TallystickError {
  constructor(message: string) {
    super('IO', message)
  }
}

/** The trouble that a system error shows, if it shows any. */
export function localTroubleIn(error: unknown): LocalTrouble | undefined {
  if (error instanceof LocalTrouble) return error
  const code = codeOf(error) ?? ''
  return Object.hasOwn(SHORTAGES, code) ? new LocalTrouble(`${SHORTAGES[code]} (${code})`) : undefined
}

/** For code that takes a failed call as an answer about the store. */
export function throwIfLocal(error: unknown): void {
  const trouble = localTroubleIn(error)
  if (trouble) throw trouble
}
