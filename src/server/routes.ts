import { throwIfAborted } from '../common/errors.js'
import { encodeListing } from '../stores/listing.js'
import { readOnly } from '../stores/read-only.js'
import { fault } from '../stores/reply.js'
import { answerChallenges } from '../stores/respond.js'
import { checkObjectName, checkPrefix, MAX_OBJECT_BYTES, type Store, type StoreOptions } from '../stores/store.js'
import { decodeChallenges, encodeAnswers, MAX_CHALLENGE_BYTES } from '../stores/wire.js'
import { MAX_REQUEST_BYTES } from '../tickets/proof-wire.js'
import { answerProofRequest } from '../tickets/prover.js'
import type { Scope } from './access.js'
import type { Budget } from './budget.js'
import { type Exchange, Refusal } from './exchange.js'
import type { Quota } from './quota.js'

const BINARY = 'application/octet-stream'
/** A whole segment, since each piece of the past takes a search. */
const PAST_PIECE_BYTES = 5 << 20

/** What the routes of one server share. */
export interface Backend {
  readonly store: Store
  /** Writes an object as it arrives, if the store can. */
  readonly receive: Store['receive']
  /** How much of an object is read from the store at a time. */
  readonly pieceBytes: number
  readonly quota: Quota | undefined
  /** Limits the bytes that all requests together hold in buffers. */
  readonly memory: Budget
  /** Limits how many answers and proofs are computed at once: by scope, so that auditors cannot delay the owner. */
  readonly turns: Readonly<Record<Scope, Budget>>
}

export interface Route {
  /** Names the route in logs and metrics. */
  readonly name: string
  readonly method: 'GET' | 'PUT' | 'POST' | 'DELETE'
  readonly path: string
  /** Who may call it. The owner may also call whatever an auditor may. */
  readonly scope: Scope | 'anyone'
  /** `argument` is what a final "*" of the path matched, or else the `prefix` of the query. */
  handle(exchange: Exchange, backend: Backend, argument: unknown): Promise<void>
}

function change({ quota }: Backend, name: string, bytes: number, task: () => Promise<void>): Promise<void> {
  return quota ? quota.change(name, bytes, task) : task()
}

async function writeObject(exchange: Exchange, backend: Backend, argument: unknown): Promise<void> {
  const { store, receive, memory } = backend
  const { signal } = exchange
  const name = checkObjectName(argument)
  const bytes = exchange.bodyLength(MAX_OBJECT_BYTES)
  await change(backend, name, bytes, () =>
    receive
      ? receive(name, exchange.chunks(), { signal })
      : memory.run(bytes, signal, async () => store.write(name, await exchange.body(bytes), { signal })),
  )
  exchange.response.writeHead(204).end()
}

/** Parses a `Range` header with a single range, giving its first byte and the one after its last. */
function parseRange(header: string | undefined): [number, number] {
  if (header === undefined) return [0, Number.MAX_SAFE_INTEGER]
  const [, first, last] = /^bytes=(\d{1,16})-(\d{0,16})$/.exec(header) ?? []
  const [start, end] = [Number(first), last ? Number(last) + 1 : Number.MAX_SAFE_INTEGER]
  if (Number.isSafeInteger(start) && start < end) return [start, end]
  throw new Refusal(400, 'INVALID_ARGUMENT', 'Range must be "bytes=FIRST-LAST" or "bytes=FIRST-".')
}

async function readObject(exchange: Exchange, backend: Backend, argument: unknown): Promise<void> {
  const { store, memory } = backend
  const { request, response, signal } = exchange
  const name = checkObjectName(argument)
  const isRanged = request.headers.range !== undefined
  const [start, limit] = parseRange(request.headers.range)
  const pieceBytes = Math.min(limit - start, backend.pieceBytes)
  await memory.run(pieceBytes, signal, async () => {
    const piece = new Uint8Array(pieceBytes)
    const size = await store.read(name, start, piece, { signal })
    if (size === undefined) throw new Refusal(404, 'NOT_FOUND', 'There is no such object.')
    if (isRanged && start >= size) {
      throw new Refusal(416, 'INVALID_ARGUMENT', `The object has ${size} bytes.`, {
        'content-range': `bytes */${size}`,
      })
    }
    const end = Math.min(limit, size)
    if (isRanged) response.setHeader('content-range', `bytes ${start}-${end - 1}/${size}`)
    response.writeHead(isRanged ? 206 : 200, { 'content-type': BINARY, 'content-length': end - start })
    for (let offset = start; offset < end; offset += pieceBytes) {
      const part = piece.subarray(0, end - offset)
      if (offset > start && (await store.read(name, offset, part, { signal })) !== size) {
        throw fault('the object changed while it was read')
      }
      await exchange.write(part)
    }
    response.end()
  })
}

async function deleteObject(exchange: Exchange, backend: Backend, argument: unknown): Promise<void> {
  const name = checkObjectName(argument)
  await change(backend, name, 0, () => backend.store.delete(name, { signal: exchange.signal }))
  exchange.response.writeHead(204).end()
}

async function listObjects(exchange: Exchange, { store }: Backend, argument: unknown): Promise<void> {
  const objects = store.list(checkPrefix(argument ?? ''), { signal: exchange.signal })
  exchange.response.setHeader('content-type', 'text/plain')
  for await (const chunk of encodeListing(objects)) await exchange.write(chunk)
  exchange.response.end()
}

async function tellRetention(exchange: Exchange, { store }: Backend): Promise<void> {
  const retention = await store.retention?.({ signal: exchange.signal })
  const { retainMs = null, sinceMs = null, isSuspended: suspended = false } = retention ?? {}
  exchange.send(200, 'application/json', JSON.stringify({ remembers: !!retention, retainMs, sinceMs, suspended }))
}

/** The same handler, on the store as it was at the time in the query's `at`. */
function inThePast(handle: Route['handle']): Route['handle'] {
  return async (exchange, backend, argument) => {
    const time = /[?&]at=(\d{1,15})(?:&|$)/.exec(exchange.request.url ?? '')?.[1]
    if (time === undefined)
      throw new Refusal(400, 'INVALID_ARGUMENT', 'The query needs "at", in milliseconds since 1970.')
    const past = backend.store.asOf?.(Number(time))
    if (!past) throw new Refusal(400, 'INVALID_ARGUMENT', 'This server keeps no history.')
    await handle(exchange, { ...backend, store: readOnly(backend.store, past), pieceBytes: PAST_PIECE_BYTES }, argument)
  }
}

/** The handler of a route that turns a small body into a small reply by reading the store. */
function computing(
  maxBodyBytes: number,
  compute: (store: Store, body: Uint8Array, options: StoreOptions) => Promise<Uint8Array>,
): Route['handle'] {
  return async (exchange, { store, memory, turns }) => {
    const { signal, scope = 'auditor' } = exchange
    const bytes = exchange.bodyLength(maxBodyBytes)
    await memory.run(bytes, signal, async () => {
      const body = await exchange.body(bytes)
      const reply = await turns[scope].run(1, signal, () => compute(store, body, { signal }))
      throwIfAborted(signal)
      exchange.send(200, BINARY, reply)
    })
  }
}

function answering(live: boolean): Route['handle'] {
  return computing(MAX_CHALLENGE_BYTES, async (store, body, options) => {
    const { answers } = await answerChallenges(store, decodeChallenges(body, live), { ...options, live })
    return encodeAnswers(answers, live)
  })
}

const prove = computing(MAX_REQUEST_BYTES, answerProofRequest)

export const ROUTES: readonly Route[] = [
  { name: 'write', method: 'PUT', path: '/v1/objects/*', scope: 'owner', handle: writeObject },
  { name: 'read', method: 'GET', path: '/v1/objects/*', scope: 'owner', handle: readObject },
  { name: 'delete', method: 'DELETE', path: '/v1/objects/*', scope: 'owner', handle: deleteObject },
  { name: 'list', method: 'GET', path: '/v1/objects', scope: 'owner', handle: listObjects },
  { name: 'retention', method: 'GET', path: '/v1/retention', scope: 'owner', handle: tellRetention },
  { name: 'past-read', method: 'GET', path: '/v1/past/objects/*', scope: 'owner', handle: inThePast(readObject) },
  { name: 'past-list', method: 'GET', path: '/v1/past/objects', scope: 'owner', handle: inThePast(listObjects) },
  // Only for the owner: an answer is a sum of blocks that the caller chose, so choosing just one would reveal it.
  { name: 'challenge', method: 'POST', path: '/v1/challenges', scope: 'owner', handle: answering(false) },
  { name: 'live-challenge', method: 'POST', path: '/v1/live-challenges', scope: 'owner', handle: answering(true) },
  { name: 'proof', method: 'POST', path: '/v1/proofs', scope: 'auditor', handle: prove },
]
