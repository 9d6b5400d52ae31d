// One run of `ssh`, with HTTP/2 on its pipes. Each stream of that is one connection to the storage server.
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process'
import { type ClientHttp2Session, type ClientHttp2Stream, connect } from 'node:http2'
import type { Socket } from 'node:net'
import { ignore, settlesWithin } from '../../common/async.js'
import { messageOf, TallystickError } from '../../common/errors.js'
import { printable } from '../../common/text.js'
import { encodeGreeting, readGreeting, WINDOW_BYTES } from '../greeting.js'
import { pipeSocket } from '../pipe-socket.js'
import { Transient } from '../retry.js'
import { type Ending, explainEnding } from './failure.js'
import { type SshLocation, sshArguments } from './location.js'

const MAX_SAID_LENGTH = 2000
const EXIT_MS = 1000

/** Ended if this process exits first, since one that is still connecting would not notice. */
const children = new Set<ChildProcessWithoutNullStreams>()
process.once('exit', () => {
  for (const child of children) child.kill()
})

export class SshConnection {
  readonly #child: ChildProcessWithoutNullStreams
  readonly #ending: Promise<Ending>
  readonly #folder: string
  #session: ClientHttp2Session | undefined

  constructor(place: SshLocation) {
    const child = spawn('ssh', sshArguments(place), { windowsHide: true })
    let said = ''
    this.#child = child
    this.#folder = place.folder
    this.#ending = new Promise<Ending>((resolve) => {
      child.on('error', (error) => resolve({ code: null, error, said }))
      child.once('close', (code) => resolve({ code, said }))
      // A master connection that stays in the background keeps the pipes open.
      child.once('exit', (code) => setTimeout(() => resolve({ code, said }), EXIT_MS / 4).unref())
    }).finally(() => children.delete(child))
    children.add(child)
    child.unref()
    // There are no pipes if this process has run out of files.
    for (const pipe of child.stdio ?? []) (pipe?.on('error', ignore) as Socket | undefined)?.unref()
    child.stderr?.setEncoding('utf8').on('data', (text: string) => {
      said = (said + text).slice(-MAX_SAID_LENGTH)
    })
  }

  get isOpen(): boolean {
    return this.#session !== undefined && !this.#session.closed && !this.#session.destroyed
  }

  /** Resolves when the server has answered. `onSign` is then called whenever anything comes from it. */
  async start(hasAnswered: boolean, onSign: () => void): Promise<void> {
    const { stdin, stdout } = this.#child
    stdin?.write(encodeGreeting({ folder: this.#folder }))
    const reading = stdout && readGreeting(stdout)
    const greeting = await Promise.race([reading, this.#ending.then(ignore)]).catch((cause) => {
      throw new TallystickError('STORE_UNREACHABLE', messageOf(cause))
    })
    if (!greeting) throw explainEnding(await this.#ending, hasAnswered)
    if (greeting.error !== undefined) {
      throw new TallystickError('STORE_UNREACHABLE', `The server refused: ${printable(greeting.error.slice(0, 300))}`)
    }
    const pipes = pipeSocket(stdout, stdin)
    const settings = { enablePush: false, initialWindowSize: WINDOW_BYTES }
    const session = connect('http://stdio', { createConnection: () => pipes, settings, maxSessionMemory: 128 })
    session.on('error', ignore).once('connect', () => session.destroyed || session.setLocalWindowSize(4 * WINDOW_BYTES))
    pipes.on('data', onSign)
    void this.#ending.then(() => session.destroy())
    this.#session = session
  }

  /** A new connection to the server, which can be written to at once. */
  stream(): ClientHttp2Stream {
    if (this.#session && this.isOpen) return this.#session.request({ ':method': 'CONNECT', ':authority': 'store' })
    throw new Transient('The SSH connection was lost.')
  }

  /** Resolves when `ssh` has ended. */
  async close(): Promise<void> {
    this.#session?.destroy()
    this.#child.kill()
    if (!(await settlesWithin(this.#ending, EXIT_MS))) this.#child.kill('SIGKILL')
    for (const pipe of this.#child.stdio ?? []) pipe?.destroy()
  }
}
