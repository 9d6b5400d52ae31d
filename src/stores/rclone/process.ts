// One run of rclone, and the requests to it.
//
// It listens on a loopback port, which every local user can reach, and can take over if rclone dies. So both ends of
// each connection must prove that they hold a key made for this run, before anything else is sent.
import { type ChildProcess, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import type { IncomingMessage } from 'node:http'
import { Agent, request } from 'node:https'
import type { Socket } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createSecureContext } from 'node:tls'
import { ignore, settlesWithin } from '../../common/async.js'
import { messageOf, TallystickError, throwIfAborted } from '../../common/errors.js'
import { localTroubleIn, throwIfLocal } from '../../common/local-trouble.js'
import { handlesForStore } from '../handles.js'
import { Reply } from '../reply.js'
import { Transient } from '../retry.js'
import { type Identity, makeIdentity } from './certificate.js'
import { argumentsFor, environmentFor, USER } from './command.js'
import { type Ending, explainEnding } from './failure.js'
import type { RcloneLocation } from './location.js'

/** Also the most that a provider is asked to do at once. */
const MAX_CONNECTIONS = 8
const MAX_SAID_LENGTH = 4000
const START_MS = 60_000
const EXIT_MS = 1000
const LISTENING = /Serving remote control on \[?https:\/\/127\.0\.0\.1:(\d{1,5})\//

export interface Request {
  readonly method: 'GET' | 'POST'
  readonly path: string
  readonly headers?: Readonly<Record<string, string>>
  /** Not changed afterwards. */
  readonly body?: Uint8Array
  readonly signal?: AbortSignal
}

function agentFor(identity: Identity): Agent {
  return new Agent({
    secureContext: createSecureContext({ ...identity, ca: identity.cert }),
    rejectUnauthorized: true,
    // Only one certificate is trusted, so its name adds nothing.
    checkServerIdentity: () => undefined,
    keepAlive: true,
    maxSockets: handlesForStore(MAX_CONNECTIONS),
  })
}

export class RcloneProcess {
  readonly #password = randomBytes(24).toString('hex')
  readonly #agent: Agent
  readonly #child: ChildProcess
  readonly #ending: Promise<Ending>
  readonly #port: Promise<number>
  /** Holds the key until rclone has read it. */
  #folder: string | undefined
  #hasEnded = false
  #isClosed = false

  constructor(place: RcloneLocation) {
    const identity = makeIdentity()
    this.#agent = agentFor(identity)
    const child = this.#spawn(place, identity)
    let said = ''
    this.#child = child
    this.#ending = new Promise<Ending>((resolve) => {
      child.on('error', (error) => resolve({ error, said }))
      child.once('close', () => resolve({ said }))
      // A program that rclone has started may keep the pipes open.
      child.once('exit', () => setTimeout(() => resolve({ said }), EXIT_MS / 4).unref())
    }).finally(() => this.#release())
    const listening = new Promise<number>((resolve, reject) => {
      child.stderr?.setEncoding('utf8').on('data', (text: string) => {
        const port = LISTENING.exec(said + text)?.[1]
        said = port ? '' : (said + text).slice(-MAX_SAID_LENGTH)
        if (port) resolve(Number(port))
      })
      void this.#ending.then((ending) => reject(explainEnding(ending, child.signalCode !== null && !this.#isClosed)))
    })
    child.unref()
    // There are no pipes if this process has run out of files.
    for (const pipe of child.stdio ?? []) (pipe?.on('error', ignore) as Socket | undefined)?.unref()
    this.#port = settlesWithin(listening, START_MS).then((hasSettled) => {
      if (hasSettled) return listening
      void this.close()
      throw new TallystickError('STORE_UNREACHABLE', `rclone has not started in ${START_MS} ms.`)
    })
    this.#port.catch(ignore)
  }

  get hasEnded(): boolean {
    return this.#hasEnded || this.#isClosed
  }

  /** A single attempt. */
  async send({ body, signal, headers, ...line }: Request): Promise<Reply> {
    const port = await this.#port
    try {
      throwIfAborted(signal)
      if (this.hasEnded) throw new Error('rclone has ended')
      const options = { ...line, host: '127.0.0.1', port, agent: this.#agent, auth: `${USER}:${this.#password}` }
      const response = await new Promise<IncomingMessage>((resolve, reject) => {
        request({ ...options, headers, signal }, resolve)
          .on('error', reject)
          .end(body)
      })
      this.#removeKey()
      const fields = Object.entries(response.headers).map(([name, value]) => [name, String(value)])
      return new Reply(response.statusCode ?? 0, Object.fromEntries(fields), response, { signal })
    } catch (error) {
      throwIfAborted(signal)
      throwIfLocal(error)
      if (this.#isClosed) throw new TallystickError('STORE_UNREACHABLE', 'The store has been closed.')
      if (await settlesWithin(this.#ending, EXIT_MS / 2)) throw explainEnding(await this.#ending, true)
      throw new Transient(`The connection to rclone failed: ${messageOf(error)}.`)
    }
  }

  /** Resolves when rclone has ended. */
  async close(): Promise<void> {
    this.#isClosed = true
    this.#agent.destroy()
    this.#child.stdin?.destroy()
    if (await settlesWithin(this.#ending, EXIT_MS)) return
    this.#child.kill('SIGKILL')
    await settlesWithin(this.#ending, EXIT_MS)
  }

  #spawn(place: RcloneLocation, { cert, key }: Identity): ChildProcess {
    try {
      this.#folder = mkdtempSync(join(tmpdir(), 'tallystick-rclone-'))
      const [certFile, keyFile] = [join(this.#folder, 'cert.pem'), join(this.#folder, 'key.pem')]
      writeFileSync(certFile, cert, { mode: 0o600 })
      writeFileSync(keyFile, key, { mode: 0o600 })
      const env = environmentFor(place, this.#password)
      return spawn('rclone', argumentsFor(certFile, keyFile), {
        env,
        stdio: ['pipe', 'ignore', 'pipe'],
        windowsHide: true,
      })
    } catch (cause) {
      this.#removeKey()
      throw (
        localTroubleIn(cause) ?? new TallystickError('IO', `rclone cannot be started: ${messageOf(cause)}`, { cause })
      )
    }
  }

  #removeKey(): void {
    try {
      if (this.#folder) rmSync(this.#folder, { recursive: true, force: true })
      this.#folder = undefined
    } catch {
      // It is tried again later, and only its owner can read it.
    }
  }

  #release(): void {
    this.#hasEnded = true
    this.#removeKey()
    this.#agent.destroy()
    for (const pipe of this.#child.stdio ?? []) pipe?.destroy()
  }
}
