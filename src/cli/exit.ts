// Node does not exit, even on `process.exit`, while a thread waits on a dead mount. A command must, to give its code.
import { ignore } from '../common/async.js'

const LINGER_MS = 1000

/** Exits with `code`, or else `process.exitCode`, once the other listeners for 'exit' have run. */
export async function exitNow(code?: number): Promise<void> {
  await import('../kernels/process.js').then(({ endProcess }) => process.once('exit', endProcess), ignore)
  process.exit(code ?? process.exitCode)
}

/** For a command that has finished: exits if abandoned calls keep the process alive, but never with output unsent. */
export function exitIfLingering(): void {
  setInterval(() => {
    if (process.stdout.writableLength + process.stderr.writableLength === 0) void exitNow()
  }, LINGER_MS).unref()
}
