import { setMaxListeners } from 'node:events'
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http'
import { abortable } from '../common/async.js'
import { codeOf, type ErrorCode, messageOf, TallystickError } from '../common/errors.js'
import type { Scope } from './access.js'

/** A request that is turned down, with a message that anyone may see. */
export class Refusal extends TallystickError {
  readonly status: number
  readonly headers: OutgoingHttpHeaders

  constructor(status: number, code: ErrorCode, message: string, headers: OutgoingHttpHeaders = {}) {
    super(code, message)
    this.status = status
    this.headers = headers
  }
}

const STATUSES: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: 400,
  MALFORMED: 400,
  UNSUPPORTED_VERSION: 400,
  STORE_DENIED: 403,
  NOT_FOUND: 404,
  LIMIT_EXCEEDED: 413,
  STORE_FAULT: 500,
  STORE_FULL: 507,
}

/** One request and its reply. */
export class Exchange {
  readonly request: IncomingMessage
  readonly response: ServerResponse
  /** Aborts when the connection is lost. */
  readonly signal: AbortSignal
  /** Resolves when the reply has been sent or the connection is lost. */
  readonly ended: Promise<void>
  scope: Scope | undefined
  bytesIn = 0
  bytesOut = 0
  /** Why the request failed, for the log. */
  error: string | undefined

  constructor(request: IncomingMessage, response: ServerResponse) {
    const controller = new AbortController()
    // A proof reads many objects at once, and each read listens to this signal. Node would warn of a leak past ten.
    setMaxListeners(0, controller.signal)
    this.ended = new Promise((resolve) => {
      const end = (): void => {
        request.socket.off('close', end)
        if (!response.writableFinished) controller.abort()
        resolve()
      }
      // The socket is watched too: a response that is queued behind another on the same connection emits no 'close'.
      request.socket.setMaxListeners(0).once('close', end)
      response.once('close', end)
    })
    this.request = request
    this.response = response
    this.signal = controller.signal
  }

  /** The announced length of the body, checked before any of it is read. */
  bodyLength(maxBytes: number): number {
    const header = this.request.headers['content-length']
    if (header === undefined) throw new Refusal(411, 'INVALID_ARGUMENT', 'The request needs a Content-Length.')
    if (Number(header) <= maxBytes) return Number(header)
    throw new Refusal(413, 'LIMIT_EXCEEDED', `The body has ${header} bytes, and the limit is ${maxBytes}.`)
  }

  /** The body as it arrives. Throws if it is cut short. If the caller stops early, a reply can still be sent. */
  async *chunks(): AsyncGenerator<Buffer> {
    for await (const chunk of this.request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      this.bytesIn += chunk.length
      yield chunk
    }
  }

  /** The whole body. `length` comes from `bodyLength`. */
  async body(length: number): Promise<Uint8Array> {
    const body = new Uint8Array(length)
    for await (const chunk of this.chunks()) body.set(chunk, this.bytesIn - chunk.length)
    return body
  }

  /** Sends part of the reply. The buffer is free again when the promise resolves. */
  async write(bytes: Uint8Array): Promise<void> {
    const written = new Promise<void>((resolve, reject) => {
      this.response.write(bytes, (error) => (error ? reject(error) : resolve()))
    })
    await abortable(written, this.signal)
    this.bytesOut += bytes.length
  }

  /** Sends the whole reply. */
  send(status: number, type: string, body: Uint8Array | string, headers?: OutgoingHttpHeaders): void {
    this.bytesOut = Buffer.byteLength(body)
    this.response.writeHead(status, { ...headers, 'content-type': type, 'content-length': this.bytesOut }).end(body)
  }

  /** Reports an error. Only the owner learns what the store said, and nobody learns where the store is. */
  fail(error: unknown, storeLocation: string): void {
    if (this.signal.aborted) return
    this.error = messageOf(error)
    if (this.response.headersSent) return void this.response.destroy()
    const code = error instanceof TallystickError ? error.code : 'STORE_UNREACHABLE'
    const status = error instanceof Refusal ? error.status : (STATUSES[code] ?? 502)
    const isPublic = error instanceof Refusal || status === 400 || status === 413
    const isTold = isPublic || (this.scope === 'owner' && codeOf(error) === code)
    const message = isTold ? this.error.replaceAll(storeLocation, 'STORE') : 'The store failed. See the log.'
    const headers = error instanceof Refusal ? error.headers : {}
    this.send(status, 'application/json', JSON.stringify({ code, message }), headers)
  }
}
