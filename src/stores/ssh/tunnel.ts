// Keeps a connection over SSH while it is needed: makes it, notices that it is dead, and makes it again.

import type { Duplex } from 'node:stream'
import { abortable, ignore } from '../../common/async.js'
import { PING_MS } from '../greeting.js'
import { innerSocket } from '../inner-socket.js'
import { Transient } from '../retry.js'
import type { StoreOptions } from '../store.js'
import type { Tunnel } from '../transport.js'
import { SshConnection } from './connection.js'
import type { SshLocation } from './location.js'

const STEP_MS = 1000
const DEAD_MS = 6 * PING_MS
const UNUSED_MS = 120_000
/** A refused login is not tried again sooner, since hosts ban an address that keeps failing. */
const REFUSED_MS = 2000

interface Current {
  readonly connection: SshConnection
  readonly started: Promise<void>
  /** Also keeps this process alive, for as long as there are users. */
  readonly timer: NodeJS.Timeout
  isStarting: boolean
  silentMs: number
  unusedMs: number
}

export class SshTunnel implements Tunnel {
  readonly #place: SshLocation
  /** The calls that wait for the connection, and the streams that have a request. */
  readonly #users = new Set<object>()
  readonly #listeners = new Set<() => void>()
  #current: Current | undefined
  #refusal: { readonly error: unknown; readonly at: number } | undefined
  #hasAnswered = false

  constructor(place: SshLocation) {
    this.#place = place
  }

  async open({ signal, onDelay }: StoreOptions): Promise<void> {
    if (this.#current?.connection.isOpen) return
    if (this.#refusal && performance.now() - this.#refusal.at < REFUSED_MS) throw this.#refusal.error
    if (!this.#current?.isStarting) void this.close()
    this.#current ??= this.#start()
    const user = {}
    this.#use(user, true)
    onDelay?.()
    await abortable(this.#current.started, signal).finally(() => this.#use(user, false))
  }

  connect(): Duplex {
    if (!this.#current) throw new Transient('The SSH connection was lost.')
    const stream = innerSocket(this.#current.connection.stream())
    const [ref, unref] = [(): void => this.#use(stream, !stream.destroyed), (): void => this.#use(stream, false)]
    ref()
    return Object.assign(stream.once('close', unref), { ref, unref })
  }

  listen(onSign: () => void): () => void {
    this.#listeners.add(onSign)
    return () => void this.#listeners.delete(onSign)
  }

  async close(): Promise<void> {
    const current = this.#current
    this.#current = undefined
    clearInterval(current?.timer)
    await current?.connection.close()
  }

  #use(user: object, isUsing: boolean): void {
    if (isUsing) this.#users.add(user)
    else this.#users.delete(user)
    if (this.#users.size > 0) this.#current?.timer.ref()
    else this.#current?.timer.unref()
  }

  #start(): Current {
    const connection = new SshConnection(this.#place)
    const onSign = (): void => {
      current.silentMs = 0
      for (const listener of this.#listeners) listener()
    }
    const started = connection.start(this.#hasAnswered, onSign).then(
      () => {
        current.isStarting = false
        this.#hasAnswered = true
      },
      async (error) => {
        if (this.#current === current) {
          if (!(error instanceof Transient)) this.#refusal = { error, at: performance.now() }
          await this.close()
        }
        throw error
      },
    )
    started.catch(ignore)
    const timer = setInterval(() => this.#step(current), STEP_MS).unref()
    const current: Current = { connection, started, timer, isStarting: true, silentMs: 0, unusedMs: 0 }
    return current
  }

  #step(current: Current): void {
    // A login may be waiting for a password, which only the deadlines of its calls limit.
    if (!current.isStarting) current.silentMs += STEP_MS
    current.unusedMs = this.#users.size > 0 ? 0 : current.unusedMs + STEP_MS
    if (current.silentMs >= DEAD_MS || current.unusedMs >= (current.isStarting ? DEAD_MS : UNUSED_MS)) void this.close()
  }
}
