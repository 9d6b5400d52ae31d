import { checkInteger } from '../common/check.js'
import { codeOf, type ErrorCode, messageOf, TallystickError } from '../common/errors.js'
import { printable } from '../common/text.js'
import { weightOf } from './batches.js'
import { tokenOf } from './credentials.js'
import { readListing, SEARCH_MS } from './listing.js'
import { readOptionFile, type ServerLocation } from './location.js'
import { fault, type Reply, rangeHeader, readRange } from './reply.js'
import { Busy, Transient, transientFor, withRetries } from './retry.js'
import { Rotation } from './rotation.js'
import type { Retention } from './store.js'
import {
  checkObjectName,
  checkObjectSize,
  checkPrefix,
  type Store,
  type StoreAnswer,
  type StoreChallenge,
  type StoredObject,
  type StoreOptions,
} from './store.js'
import { type Outgoing, Transport, type TransportOptions } from './transport.js'
import { decodeAnswers, encodeChallenges, maxAnswersBytes, PROTOCOL_HEADER, PROTOCOL_VERSION } from './wire.js'

const MAX_ERROR_BYTES = 4096
const MAX_DATE_MS = 8.64e15
/** A seek on a spinning disk. */
const SAMPLE_MS = 10

/** The only codes that a server can cause: it must not be able to pose as an interruption or a lost file. */
const CODES: Readonly<Record<number, ErrorCode>> = {
  401: 'STORE_DENIED',
  403: 'STORE_DENIED',
  500: 'STORE_FAULT',
  507: 'STORE_FULL',
}

class BadRequest extends TallystickError {}

export interface HttpStoreOptions extends TransportOptions {
  /** Called before the first request, and again after the server has refused the token. */
  readonly token?: () => string
  /** Whether something outside this process can replace the token, so that a new one is worth waiting for. */
  readonly canRotate?: boolean
  /** By default, the URL. */
  readonly location?: string
}

interface Call extends Pick<Outgoing, 'method' | 'path' | 'body' | 'workMs'> {
  readonly headers?: Outgoing['headers']
  /** The statuses that are answers and not failures. */
  readonly accept: readonly number[]
}

async function messageIn(reply: Reply): Promise<string> {
  try {
    const { message } = JSON.parse((await reply.bytes(MAX_ERROR_BYTES)).toString())
    return typeof message === 'string' ? message : ''
  } catch {
    return ''
  }
}

/** The error for a reply that did not come from a server of our version: a proxy's 404 is not an absent object. */
function strangerError({ status, headers }: Reply, proxy: string | undefined): TallystickError {
  if (/^[\d, ]{1,40}$/.test(headers[PROTOCOL_HEADER] ?? '')) {
    const versions = `version ${headers[PROTOCOL_HEADER]}, and this release speaks version ${PROTOCOL_VERSION}`
    return new TallystickError('STORE_UNREACHABLE', `The server speaks protocol ${versions}. Upgrade the older one.`)
  }
  const suspect = proxy ? `the proxy ${proxy}` : 'any proxy'
  const message = `The reply (HTTP ${status}) is not from a tallystick server. Check the address and ${suspect}.`
  return transientFor(status, headers, message) ?? new TallystickError('STORE_UNREACHABLE', message)
}

function retentionIn(body: Buffer): Retention | undefined {
  try {
    const { remembers, retainMs, sinceMs, suspended } = JSON.parse(body.toString())
    if (remembers !== true) return undefined
    return {
      retainMs: retainMs === null ? undefined : checkInteger('retainMs', retainMs),
      sinceMs: sinceMs === null ? undefined : checkInteger('sinceMs', sinceMs, 0, MAX_DATE_MS),
      isSuspended: suspended === true,
    }
  } catch {
    throw fault('it does not say how long it remembers')
  }
}

/** A store behind `tallystick serve`. */
export class HttpStore implements Store {
  readonly location: string
  readonly reportsProgress = true
  readonly #origin: string
  readonly #base: string
  readonly #transport: Transport
  readonly #loadToken: HttpStoreOptions['token']
  readonly #rotation: Rotation | undefined
  #token: string | undefined

  /** `url` has no options and no final slash. */
  constructor(url: string, options: HttpStoreOptions) {
    this.location = options.location ?? url
    this.#origin = new URL(url).origin
    this.#base = `${url.slice(this.#origin.length)}/v${PROTOCOL_VERSION}/`
    this.#transport = new Transport(options)
    this.#loadToken = options.token
    this.#rotation = options.canRotate ? new Rotation() : undefined
  }

  async write(name: string, data: Uint8Array, options?: StoreOptions): Promise<void> {
    const call = { method: 'PUT', path: pathOf(name), body: checkObjectSize(data) }
    await this.#call({ ...call, accept: [204] }, options, (reply) => reply.bytes(0))
  }

  async read(name: string, offset: number, into: Uint8Array, options?: StoreOptions): Promise<number | undefined> {
    return this.#read(pathOf(name), offset, into, options)
  }

  list(prefix: string, options?: StoreOptions): AsyncIterable<StoredObject> {
    return this.#list({ path: 'objects?' }, prefix, options)
  }

  async retention(options?: StoreOptions): Promise<Retention | undefined> {
    const call = { method: 'GET', path: 'retention', accept: [200, 400] }
    return this.#call(call, options, async (reply) => {
      const body = await reply.bytes(MAX_ERROR_BYTES)
      // That is how a server from before histories refuses the route.
      return reply.status === 400 ? undefined : retentionIn(body)
    })
  }

  asOf(timeMs: number): Pick<Store, 'read' | 'list'> {
    return {
      read: async (name, ...rest) => this.#read(`past/${pathOf(name)}?at=${timeMs}`, ...rest),
      list: (...call) => this.#list({ path: `past/objects?at=${timeMs}&`, workMs: SEARCH_MS }, ...call),
    }
  }

  async delete(name: string, options?: StoreOptions): Promise<void> {
    const call = { method: 'DELETE', path: pathOf(name) }
    await this.#call({ ...call, accept: [204] }, options, (reply) => reply.bytes(0))
  }

  /** The challenges must be within `CHALLENGE_LIMITS`, as `answerChallenges` sees to. */
  respond(challenges: readonly StoreChallenge[], options?: StoreOptions): Promise<StoreAnswer[]> {
    return this.#challenge(challenges, false, options)
  }

  respondLive(challenges: readonly StoreChallenge[], options?: StoreOptions): Promise<StoreAnswer[] | undefined> {
    return this.#challenge(challenges, true, options).catch((error) => {
      // That is how a server refuses a route, or a version of a request, that it does not know.
      if (!(error instanceof BadRequest)) throw error
      return undefined
    })
  }

  /** Sends bytes to a route that computes, and gives the bytes of its reply. */
  post(
    route: string,
    body: Uint8Array,
    options: StoreOptions & { readonly maxReplyBytes: number; readonly workMs?: number },
  ): Promise<Uint8Array> {
    const { workMs, maxReplyBytes } = options
    options.onSent?.(body.length)
    const call = { method: 'POST', path: route, body, workMs, accept: [200] }
    return this.#call(call, options, (reply) => reply.bytes(maxReplyBytes))
  }

  close(): Promise<void> {
    return this.#transport.close()
  }

  async #read(path: string, offset: number, into: Uint8Array, options?: StoreOptions): Promise<number | undefined> {
    const headers = { range: rangeHeader(checkInteger('offset', offset), into) }
    const call = { method: 'GET', path, headers }
    return this.#call({ ...call, accept: [200, 206, 404, 416] }, options, async (reply) => {
      if (reply.status < 400) return readRange(reply, offset, into)
      await reply.bytes(MAX_ERROR_BYTES)
      if (reply.status === 404) return undefined
      const size = Number(/^bytes \*\/(\d{1,15})$/.exec(reply.headers['content-range'] ?? '')?.[1])
      if (size <= offset) return size
      throw fault('it refuses a range that lies within the object')
    })
  }

  async *#list(
    { path, workMs }: Pick<Call, 'path' | 'workMs'>,
    prefix: string,
    options?: StoreOptions,
  ): AsyncIterable<StoredObject> {
    const call = { method: 'GET', workMs, path: `${path}prefix=${checkPrefix(prefix)}` }
    yield* readListing(await this.#call({ ...call, accept: [200] }, options, async (reply) => reply), prefix)
  }

  async #challenge(
    challenges: readonly StoreChallenge[],
    live: boolean,
    options?: StoreOptions,
  ): Promise<StoreAnswer[]> {
    const samples = challenges.flatMap(({ objects }) => objects).reduce((sum, object) => sum + weightOf(object), 0)
    const workMs = samples * SAMPLE_MS * (live ? 2 : 1)
    const limits = { maxReplyBytes: maxAnswersBytes(challenges.length, live), workMs }
    const route = live ? 'live-challenges' : 'challenges'
    const reply = await this.post(route, encodeChallenges(challenges, live), { ...options, ...limits })
    try {
      return decodeAnswers(reply, challenges.length, live)
    } catch (error) {
      throw codeOf(error) === undefined ? error : new TallystickError('STORE_FAULT', messageOf(error))
    }
  }

  /** A file that cannot be read, or holds no token, may be in the middle of being rewritten. */
  #readToken(): string | undefined {
    try {
      return this.#loadToken?.()
    } catch (error) {
      throw this.#rotation?.mayPass() ? new Busy(messageOf(error)) : error
    }
  }

  /** A token that the server has refused may have been replaced in its file meanwhile, or be about to be. */
  #refusal(refused: string | undefined, message: string): TallystickError {
    this.#token = undefined
    if (this.#rotation?.mayPass()) return new Busy(message)
    return this.#readToken() === refused ? new TallystickError('STORE_DENIED', message) : new Transient(message)
  }

  #call<T>(
    { accept, ...request }: Call,
    options: StoreOptions | undefined,
    take: (reply: Reply) => Promise<T>,
  ): Promise<T> {
    const { signal, onMoved, onDelay } = options ?? {}
    return withRetries(options, async () => {
      this.#token ??= this.#readToken()
      const token = this.#token
      const headers: Record<string, string> = { ...request.headers }
      if (token) headers.authorization = `Bearer ${token}`
      if (request.body) headers['content-type'] = 'application/octet-stream'
      const [origin, path] = [this.#origin, this.#base + request.path]
      const reply = await this.#transport.send({ ...request, origin, path, headers, signal, onMoved, onDelay })
      if (!reply.headers[PROTOCOL_HEADER]?.split(',').some((version) => Number(version) === PROTOCOL_VERSION)) {
        reply.discard()
        throw strangerError(reply, this.#transport.forwarderFor(origin))
      }
      if (accept.includes(reply.status)) {
        this.#rotation?.noteSuccess()
        return take(reply)
      }
      const text = await messageIn(reply)
      const said = printable((token ? text.replaceAll(token, '…') : text).slice(0, 300))
      const message = `The server answered HTTP ${reply.status}${said ? `: ${said}` : '.'}`
      if (reply.status === 401) throw this.#refusal(token, message)
      if (reply.status === 429 || reply.status === 503) throw transientFor(reply.status, reply.headers, message)
      if (reply.status === 400) throw new BadRequest('STORE_UNREACHABLE', message)
      throw new TallystickError(CODES[reply.status] ?? 'STORE_UNREACHABLE', message)
    })
  }
}

function pathOf(name: string): string {
  return `objects/${checkObjectName(name)}`
}

export function openServer({ url, options }: ServerLocation): HttpStore {
  const caFile = options['ca-file']
  return new HttpStore(url, {
    token: () => tokenOf(options),
    canRotate: options['token-file'] !== undefined,
    ca: () => caFile && readOptionFile(caFile, 'CA'),
  })
}
