import { setMaxListeners } from 'node:events'
import { isAbsolute } from 'node:path'
import { abortable, afterRunningFor, Limiter } from '../common/async.js'
import { codeOf, messageOf, TallystickError, throwIfAborted } from '../common/errors.js'
import { DirectoryStore } from '../stores/directory.js'
import type { HttpStore } from '../stores/http.js'
import type { Store } from '../stores/store.js'
import { decodeReply, MAX_REPLY_BYTES, type ProofReply } from './proof-wire.js'
import { answerProofRequest } from './prover.js'
import { BUCKET_NOTE, isServerLocation, type TicketStore } from './ticket.js'

/** Each holds its sample in memory, and already uses every core. */
const LOCAL_PROOFS = 2

type Ask = (request: Uint8Array, signal: AbortSignal) => Promise<Uint8Array>

function unreachable(message: string): TallystickError {
  return new TallystickError('STORE_UNREACHABLE', message)
}

/**
 * Reaches the stores that tickets name. A ticket is untrusted, so this never goes through `openStore`: it must not be
 * able to name the auditor's own tokens, variables or cloud credentials.
 */
export class TicketStores {
  bytesMoved = 0
  readonly #supplied: readonly Store[]
  readonly #timeoutMs: number
  readonly #signal: AbortSignal | undefined
  readonly #local = new Limiter(LOCAL_PROOFS)
  readonly #servers = new Map<string, HttpStore>()
  /** Stores that ran out of time are not waited for again. */
  readonly #silent = new Set<string>()

  constructor(supplied: readonly Store[], timeoutMs: number, signal: AbortSignal | undefined) {
    this.#supplied = supplied
    this.#timeoutMs = timeoutMs
    this.#signal = signal
  }

  /** Throws `STORE_FAULT` for a reply that makes no sense, and otherwise as a store does. */
  async ask(entry: TicketStore, request: Uint8Array): Promise<ProofReply> {
    const { location } = entry
    const supplied = this.#supplied.find((store) => store.location === location)
    let reply: Uint8Array
    if (!supplied && isServerLocation(location)) reply = await this.#timed(location, request, await this.#server(entry))
    else {
      const store = supplied ?? folderAt(location)
      const ask: Ask = (body, signal) => answerProofRequest(store, body, { signal })
      reply = await this.#local.run(() => this.#timed(location, request, ask))
    }
    this.bytesMoved += request.length + reply.length
    try {
      return decodeReply(reply)
    } catch (cause) {
      throw new TallystickError('STORE_FAULT', messageOf(cause), { cause })
    }
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.#servers.values()].map((server) => server.close()))
  }

  async #server({ location, token, ca }: TicketStore): Promise<Ask> {
    if (token === undefined) throw unreachable('The ticket has no token for it.')
    const { HttpStore } = await import('../stores/http.js')
    const id = JSON.stringify([location, token, ca])
    const server = this.#servers.get(id) ?? new HttpStore(location, { token: () => token, ca: () => ca })
    this.#servers.set(id, server)
    return (body, signal) =>
      server.post('proofs', body, { signal, maxReplyBytes: MAX_REPLY_BYTES, workMs: this.#timeoutMs })
  }

  async #timed(location: string, request: Uint8Array, ask: Ask): Promise<Uint8Array> {
    const late = unreachable(`No proof in ${this.#timeoutMs} ms.`)
    if (this.#silent.has(location)) throw late
    const deadline = new AbortController()
    const stopTimer = afterRunningFor(this.#timeoutMs, () => deadline.abort())
    const signal = AbortSignal.any(this.#signal ? [this.#signal, deadline.signal] : [deadline.signal])
    setMaxListeners(0, signal)
    try {
      return await abortable(ask(request, signal), signal)
    } catch (error) {
      throwIfAborted(this.#signal)
      if (codeOf(error) !== 'ABORTED') throw error
      this.#silent.add(location)
      throw late
    } finally {
      stopTimer()
    }
  }
}

function folderAt(location: string): Store {
  if (/^s3:\/\//i.test(location)) throw unreachable(BUCKET_NOTE)
  // Windows would offer the auditor's login to the host in a network path.
  if (/^[\\/](?:[\\/]|\?\?)/.test(location))
    throw unreachable('A ticket may not name a network path. Mount it, and name the mount.')
  if (!isAbsolute(location)) throw unreachable('It is neither a server nor a folder on this machine.')
  return new DirectoryStore(location)
}
