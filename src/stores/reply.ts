import type { Readable } from 'node:stream'
import { ignore } from '../common/async.js'
import { view, Writer } from '../common/codec.js'
import { codeOf, messageOf, TallystickError, throwIfAborted } from '../common/errors.js'
import { localTroubleIn } from '../common/local-trouble.js'
import { printable } from '../common/text.js'
import { Busy, Transient } from './retry.js'
import type { StoreOptions } from './store.js'

const TRANSIENT_CODES = new Set([
  'ECONNRESET',
  'ECONNABORTED',
  'EPIPE',
  'ETIMEDOUT',
  'EAI_AGAIN',
  'UND_ERR_SOCKET',
  'UND_ERR_CONNECT_TIMEOUT',
  'UND_ERR_HEADERS_TIMEOUT',
  'UND_ERR_BODY_TIMEOUT',
  'UND_ERR_RES_CONTENT_LENGTH_MISMATCH',
])

/** What a machine sees while its own network is away, as it is for a while after waking. */
const OFFLINE_CODES = new Set(['ENETDOWN', 'ENETUNREACH', 'EHOSTUNREACH', 'EADDRNOTAVAIL', 'EAI_AGAIN', 'ENOTFOUND'])

/**
 * Our error for a failure of the network. It has no `cause`, which could hold the request's or the reply's text.
 * `hasAnswered` says that the address has worked before, so that it is worth waiting for the network to come back.
 */
export function networkError(error: unknown, hasAnswered = false): TallystickError {
  if (error instanceof TallystickError) return error
  const trouble = localTroubleIn(error)
  if (trouble) return trouble
  const code = codeOf(error) ?? ''
  if (code === 'ERR_SSL_WRONG_VERSION_NUMBER') {
    return new TallystickError('STORE_UNREACHABLE', 'It does not answer with TLS. Is its address an http:// one?')
  }
  const reason = printable(messageOf(error).trim().slice(0, 200)) || code
  const hint = /CERT|SIGNATURE/.test(code) ? ' If its authority is private, add "ca-file=PATH" to the location.' : ''
  const isOffline = OFFLINE_CODES.has(code)
  const message = `The connection failed: ${reason}.${isOffline ? " Check this machine's network." : hint}`
  if (isOffline && hasAnswered) return new Busy(message)
  return TRANSIENT_CODES.has(code) ? new Transient(message) : new TallystickError('STORE_UNREACHABLE', message)
}

export function fault(reason: string): TallystickError {
  return new TallystickError('STORE_FAULT', `The store's reply is wrong: ${reason}.`)
}

/** An HTTP reply. Every part of it is untrusted. Its user reads the body or discards it. */
export class Reply {
  readonly status: number
  /** By lowercase name. */
  readonly headers: Readonly<Record<string, string>>
  readonly #body: Readable
  readonly #signal: AbortSignal | undefined
  readonly #onMoved: StoreOptions['onMoved']

  constructor(status: number, headers: Record<string, string>, body: Readable, { signal, onMoved }: StoreOptions) {
    this.status = status
    this.headers = headers
    this.#body = body.on('error', ignore)
    this.#signal = signal
    this.#onMoved = onMoved
  }

  /** Drops the connection, unless the body has already ended. */
  discard(): void {
    this.#body.destroy()
  }

  /** The body as it arrives. Nothing is yielded once the call has been aborted. */
  async *chunks(maxBytes: number): AsyncGenerator<Buffer> {
    try {
      let total = 0
      if (Number(this.headers['content-length']) > maxBytes) throw fault(`it is longer than ${maxBytes} bytes`)
      for await (const chunk of this.#body as AsyncIterable<Buffer>) {
        throwIfAborted(this.#signal)
        total += chunk.length
        if (total > maxBytes) throw fault(`it is longer than ${maxBytes} bytes`)
        this.#onMoved?.(chunk.length)
        yield chunk
      }
    } catch (error) {
      throwIfAborted(this.#signal)
      throw networkError(error)
    } finally {
      this.discard()
    }
  }

  /** The whole body. */
  async bytes(maxBytes: number): Promise<Buffer> {
    // Copied as it comes: a chunk of one byte can keep a whole network buffer alive.
    const whole = new Writer()
    for await (const chunk of this.chunks(maxBytes)) whole.fixed(chunk)
    return view(whole.finish())
  }
}

/** HTTP has no empty range, so a read of no bytes asks for one. */
export function rangeHeader(offset: number, into: Uint8Array): string {
  return `bytes=${offset}-${offset + Math.max(1, into.length) - 1}`
}

function sizeOfRange(reply: Reply, offset: number, asked: number): number {
  if (reply.status === 200) {
    // The whole object is a right answer only if that is what the range came to.
    const size = /^\d{1,15}$/.exec(reply.headers['content-length'] ?? '')?.[0]
    if (size !== undefined && (Number(size) === 0 || (offset === 0 && Number(size) <= asked))) return Number(size)
    throw fault('it ignores the range that was asked for')
  }
  const range = /^bytes (\d{1,15})-(\d{1,15})\/(\d{1,15})$/.exec(reply.headers['content-range'] ?? '')
  const [first, last, size = 0] = range?.slice(1).map(Number) ?? []
  if (reply.status === 206 && first === offset && size > offset && last === Math.min(offset + asked, size) - 1) {
    return size
  }
  throw fault('it is not for the range that was asked for')
}

/** Fills `into` from a successful reply to `rangeHeader(offset, into)`, and gives the size of the whole object. */
export async function readRange(reply: Reply, offset: number, into: Uint8Array): Promise<number> {
  try {
    const asked = Math.max(1, into.length)
    const size = sizeOfRange(reply, offset, asked)
    const expected = Math.max(0, Math.min(asked, size - offset))
    let done = 0
    for await (const chunk of reply.chunks(expected)) {
      if (into.length > 0) into.set(chunk, done)
      done += chunk.length
    }
    if (done < expected) throw fault(`it has ${done} bytes of the ${expected} that it announces`)
    return size
  } finally {
    reply.discard()
  }
}
