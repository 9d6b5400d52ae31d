import { addon } from './addon.js'

/** Ends the process at once, even while a thread is stuck in a system call. Nothing is flushed. */
export function endProcess(code: number): void {
  addon.endProcess(code)
}

/** How many files this process may have open. */
export function openFilesLimit(): number {
  return addon.openFilesLimit()
}
