import { spawn } from 'node:child_process'
import { ignore } from '../common/async.js'
import { messageOf, TallystickError } from '../common/errors.js'
import { quote } from '../common/text.js'

export interface Output {
  /** The next bytes, or none once the command has succeeded. Throws if it has failed. */
  read(): Promise<Uint8Array>
  /** Ends the command if it is still running. */
  end(): void
}

/** Starts a program, without a shell. Its standard input and its errors are this process's. */
export function startCommand([program = '', ...args]: readonly string[]): Output {
  const child = spawn(program, args, { stdio: ['inherit', 'pipe', 'inherit'] })
  const failure = new Promise<string | undefined>((resolve) => {
    child.on('error', (error) => resolve(`could not be run (${messageOf(error)})`))
    child.on('exit', (code, signal) =>
      resolve(code === 0 ? undefined : signal ? `was ended by ${signal}` : `exited with ${code}`),
    )
  })
  // Reading begins at once: Node drops what is unread when the child exits.
  const chunks: AsyncIterator<Buffer> = child.stdout.on('error', ignore)[Symbol.asyncIterator]()
  let next = chunks.next()
  next.catch(ignore)
  return {
    async read() {
      const chunk = await next
      if (!chunk.done) {
        next = chunks.next()
        next.catch(ignore)
        return chunk.value
      }
      const problem = await failure
      if (problem) throw new TallystickError('IO', `The command ${quote(program)} ${problem}, so no snapshot was made.`)
      return new Uint8Array()
    },
    end() {
      child.stdout.destroy()
      child.kill()
      child.unref()
    },
  }
}
