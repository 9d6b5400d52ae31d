import { forEachAhead, Limiter } from '../common/async.js'
import { codeOf } from '../common/errors.js'
import { EXIT, errorJson, type Session } from './session.js'

/** Small files go many at a time. Larger ones keep the machine busy alone, and two would double the memory. */
const SMALL_BYTES = 1 << 20
const SMALL_AT_ONCE = 16
/** Failures of one file, after which the others are still worth trying. */
const OWN_FAULTS = new Set(['NOT_FOUND', 'ALREADY_EXISTS', 'IO', 'DATA_LOST', 'LIMIT_EXCEEDED', 'INVALID_ARGUMENT'])

export interface Failure {
  readonly name: string
  readonly error: { readonly code: string; readonly message: string }
}

export function totalSize(files: readonly { size: number }[]): number {
  return files.reduce((total, { size }) => total + size, 0)
}

/** Says that one file of a folder has failed, and gives its entry for the JSON. */
export function reportFailure(session: Session, name: string, cause: unknown): Failure {
  const error = errorJson(cause)
  session.note(`error: ${error.message}`)
  return { name, error }
}

/** Runs `task` on each file of a folder, under one progress bar. Gives the failures, and the worst one's exit code. */
export async function forEachFile<File extends { name: string; size: number }>(
  session: Session,
  files: readonly File[],
  task: (file: File, onProgress: (progress: { done: number }) => void) => Promise<void>,
): Promise<{ failures: Failure[]; exitCode: number }> {
  const total = totalSize(files)
  const large = new Limiter(1)
  const failures: Failure[] = []
  let exitCode: number = EXIT.fine
  let done = 0
  await forEachAhead(files, SMALL_AT_ONCE, async (file) => {
    let counted = 0
    const run = (): Promise<void> =>
      task(file, (progress) => {
        done += progress.done - counted
        counted = progress.done
        session.progress({ done: Math.min(done, total), total, unit: 'bytes' })
      })
    try {
      await (file.size > SMALL_BYTES ? large.run(run) : run())
    } catch (error) {
      if (!OWN_FAULTS.has(codeOf(error) ?? '')) throw error
      failures.push(reportFailure(session, file.name, error))
      exitCode = Math.max(exitCode, codeOf(error) === 'DATA_LOST' ? EXIT.lost : EXIT.failure)
    }
  })
  return { failures, exitCode }
}
