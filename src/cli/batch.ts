import { forEachAhead, Limiter } from '../common/async.js'
import { codeOf } from '../common/errors.js'
import { sumOf } from '../vault/format/extents.js'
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

/** Runs `task` on each file of a folder, under one progress bar. Gives the failures, and the worst one's exit code. */
export async function forEachFile<File extends { name: string; size: number }>(
  session: Session,
  files: readonly File[],
  task: (file: File, onProgress: (progress: { done: number }) => void) => Promise<void>,
): Promise<{ failures: Failure[]; exitCode: number }> {
  const total = sumOf(files, 'size')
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
      failures.push({ name: file.name, error: errorJson(error) })
      session.note(`error: ${errorJson(error).message}`)
      exitCode = Math.max(exitCode, codeOf(error) === 'DATA_LOST' ? EXIT.lost : EXIT.failure)
    }
  })
  return { failures, exitCode }
}
