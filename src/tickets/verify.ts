import { type CallOptions, mapAhead } from '../common/async.js'
import { at, checkInteger, invalid } from '../common/check.js'
import { view } from '../common/codec.js'
import { throwIfAborted } from '../common/errors.js'
import { sumOf } from '../common/numbers.js'
import { checkOwner } from '../common/owner-fingerprint.js'
import { checkEquations, type Equation, MAX_BATCH } from '../public-audit/batch.js'
import { contextOf, createChallenge, MAX_SAMPLES, sampleOf } from '../public-audit/challenge.js'
import { sha256 } from '../public-audit/keys.js'
import { Faults, fault, faultFrom, type StoreReport, type StoreStatus } from '../stores/faults.js'
import { DEFAULT_TIMEOUT_MS } from '../stores/patience.js'
import type { Store } from '../stores/store.js'
import { openNotice, supersedes } from './notice.js'
import { decodeTicketOf, ownerOf } from './owner.js'
import { type Excuse, encodeRequest, type ProofRequest } from './proof-wire.js'
import { sampleTicket } from './sample.js'
import { groupsAt } from './statement.js'
import { TicketStores } from './stores.js'
import { groupName } from './tags.js'
import type { Ticket } from './ticket.js'

const TICKETS_IN_FLIGHT = 2

const EXCUSES: Readonly<Record<Excuse, readonly [Exclude<StoreStatus, 'ok'>, string]>> = {
  'no marker': ['unreachable', 'it has no marker, so its disk may not be mounted here'],
  'no key': ['missing', "it does not have the owner's public key"],
  'bad key': ['corrupt', "its copy of the owner's public key is damaged"],
  'other column': ['missing', 'it holds another column or another vault'],
  'no object': ['missing', 'it does not have some of the blocks or their tags'],
  'bad object': ['corrupt', 'some of its blocks or tags are unreadable or malformed'],
}

export interface VerifyOptions extends CallOptions {
  /** What error messages call each ticket. By default "Ticket 1", "Ticket 2" and so on. */
  readonly labels?: readonly string[]
  /** The fingerprint that `ticketOwner` gives. A ticket of any other owner throws `WRONG_KEY` before a store is asked. */
  readonly owner?: string
  /**
   * Groups of up to eight blocks that each store must prove, for each ticket. By default 460, or as many more as it
   * takes to find damage to 1% of a store's blocks 99 times in 100.
   */
  readonly samples?: number
  /** How long one store may take over one proof. Default 60,000. */
  readonly timeoutMs?: number
  /** Stores to use in place of the ticket's locations that equal theirs. */
  readonly stores?: readonly Store[]
}

/** What auditing one ticket found. */
export interface TicketAudit {
  /** The fingerprint of the owner's public key. */
  readonly owner: string
  /** The file's id, which does not reveal its name. */
  readonly file: string
  readonly version: number
  readonly ok: boolean
  /** Set if the owner has given up what the ticket names. `evidence` is the owner's signed notice, in base64. */
  readonly stale: {
    readonly reason: 'removed' | 'replaced' | 'compacted'
    readonly evidence: string
  } | null
  /** The highest version that any store showed the owner's signature for. */
  readonly newestVersion: number
  /** In column order. Empty if the ticket is stale, since no store can then be judged. */
  readonly stores: readonly StoreReport[]
  /** The least chance that damage to 1% of the file's blocks on one store would have been found, wherever it lay. */
  readonly detectionProbability: number
}

export interface VerifyReport {
  /** Whether no ticket is stale and every store proved everything. */
  readonly ok: boolean
  /** The worst of each store, owner by owner and in column order. */
  readonly stores: readonly StoreReport[]
  /** In the order of the tickets. */
  readonly files: readonly TicketAudit[]
  /** Requests and proofs. */
  readonly bytesMoved: number
  /** The lowest among the files. */
  readonly detectionProbability: number
}

/** The stores' answers for one ticket, before the proofs are checked. */
interface Answers {
  readonly audit: Omit<TicketAudit, 'ok' | 'stores'>
  readonly places: readonly { column: number; location: string }[]
  readonly faults: Faults
  readonly equations: readonly Equation[]
}

/** What the notices that are really the owner's say of a ticket. Any other is ignored, and excuses nothing. */
function standing(
  { publicKey, statement }: Ticket,
  notices: readonly Uint8Array[],
): Pick<TicketAudit, 'stale' | 'newestVersion'> {
  const genuine = notices.flatMap((bytes) => {
    try {
      const notice = openNotice(publicKey.signer, bytes)
      return notice.file === statement.file ? [{ notice, bytes }] : []
    } catch {
      return []
    }
  })
  genuine.sort((a, b) => b.notice.stamp - a.notice.stamp)
  const [stale = null] = genuine.flatMap(({ notice, bytes }) => {
    const reason = supersedes(notice, statement)
    return reason ? [{ reason, evidence: view(bytes).toString('base64') }] : []
  })
  return { stale, newestVersion: Math.max(statement.version, ...genuine.map(({ notice }) => notice.version)) }
}

/** One proof's request and question. All the stores get the same, so that the sampled names are hashed once. */
function challengeFor(
  { publicKey, statement, signed }: Ticket,
  positions: readonly number[],
): { request: Omit<ProofRequest, 'column'>; question: Omit<Equation, 'column' | 'elements'> } {
  const { file, stamp } = statement
  const groups = groupsAt(statement, positions)
  const challenge = createChallenge({ samples: Math.max(1, groups.length) })
  const { weights } = sampleOf(challenge, groups.length)
  const statementDigest = sha256(signed)
  const names = Buffer.concat(groups.map(groupName))
  return {
    request: { keyDigest: publicKey.digest, statementDigest, file, stamp, challenge, groups },
    question: { publicKey, names, weights, context: contextOf(publicKey, statementDigest, challenge) },
  }
}

async function challengeStores(stores: TicketStores, ticket: Ticket, samples: number | undefined): Promise<Answers> {
  const { file, version, runs } = ticket.statement
  const { proofs, odds } = sampleTicket(sumOf(runs, 'groups'), ticket.spread, samples)
  const challenges = proofs.map((positions) => challengeFor(ticket, positions))

  const places = ticket.stores.map(({ location }, column) => ({ column, location }))
  const faults = new Faults()
  const equations: Equation[] = []
  const notices: Uint8Array[] = []
  const ask = async (place: (typeof places)[number]): Promise<void> => {
    const { column } = place
    for (const { request, question } of challenges) {
      const { proof, notices: shown } = await stores.ask(
        at(ticket.stores, column),
        encodeRequest({ ...request, column }),
      )
      notices.push(...shown)
      if (typeof proof === 'string') {
        faults.add(fault(place, ...EXCUSES[proof]))
        return
      }
      equations.push({ ...question, column, elements: proof })
    }
  }
  await Promise.all(places.map((place) => ask(place).catch((error) => faults.add(faultFrom(place, error)))))

  const { stale, newestVersion } = standing(ticket, notices)
  const owner = ownerOf(ticket.publicKey)
  const audit = { owner, file, version, stale, newestVersion, detectionProbability: stale ? 0 : odds }
  return stale ? { audit, places: [], faults, equations: [] } : { audit, places, faults, equations }
}

async function judge(batch: readonly Answers[]): Promise<TicketAudit[]> {
  const unchecked = batch.flatMap(({ equations }) => equations)
  const results: boolean[] = []
  while (unchecked.length > 0) results.push(...(await checkEquations(unchecked.splice(0, MAX_BATCH))))
  const holds = results.values()
  return batch.map(({ audit, places, faults, equations }) => {
    for (const { column } of equations) {
      if (!holds.next().value) faults.add(fault(at(places, column), 'corrupt', 'its proof does not match the blocks'))
    }
    const stores = faults.over(places)
    return { ok: !audit.stale && stores.every(({ status }) => status === 'ok'), ...audit, stores }
  })
}

function worstOfEach(files: readonly TicketAudit[]): StoreReport[] {
  const owners = new Map<string, Map<string, StoreReport>>()
  for (const { owner, stores } of files) {
    const known = owners.get(owner) ?? new Map<string, StoreReport>()
    owners.set(owner, known)
    for (const store of stores) {
      const id = `${store.column} ${store.location}`
      known.set(id, new Faults().add(known.get(id), store).get(store.column) ?? store)
    }
  }
  return [...owners.values()].flatMap((known) => [...known.values()].sort((a, b) => a.column - b.column))
}

/** `verifyTickets`, for tickets that are already decoded. */
export async function auditTickets(
  tickets: readonly Ticket[],
  options: Omit<VerifyOptions, 'owner'>,
): Promise<VerifyReport> {
  const { samples, timeoutMs = DEFAULT_TIMEOUT_MS, stores: supplied = [], signal, onProgress } = options
  if (samples !== undefined) checkInteger('samples', samples, 1, MAX_SAMPLES)
  if (!Array.isArray(supplied)) throw invalid('stores', 'an array', supplied)
  const stores = new TicketStores(supplied, checkInteger('timeoutMs', timeoutMs, 1, 2 ** 30), signal)
  const files: TicketAudit[] = []
  const waiting: Answers[] = []
  try {
    throwIfAborted(signal)
    for await (const answers of mapAhead(tickets, TICKETS_IN_FLIGHT, (each) =>
      challengeStores(stores, each, samples),
    )) {
      const count = waiting.reduce((sum, { equations }) => sum + equations.length, answers.equations.length)
      if (count > MAX_BATCH) files.push(...(await judge(waiting.splice(0))))
      waiting.push(answers)
      onProgress?.({ done: files.length + waiting.length, total: tickets.length, unit: 'files' })
    }
    files.push(...(await judge(waiting)))
  } finally {
    await stores.close()
  }
  return {
    ok: files.every(({ ok }) => ok),
    stores: worstOfEach(files),
    files,
    bytesMoved: stores.bytesMoved,
    detectionProbability: files.reduce((least, file) => Math.min(least, file.detectionProbability), 1),
  }
}

/** Audits the stores that tickets name, in one batch, with no vault and no secret. Damage is a result, not an error. */
export async function verifyTickets(
  tickets: readonly (string | Uint8Array)[],
  options: VerifyOptions = {},
): Promise<VerifyReport> {
  if (!Array.isArray(tickets) || tickets.length === 0) throw invalid('tickets', 'an array of at least one', tickets)
  const owner = options.owner === undefined ? undefined : checkOwner('owner', options.owner)
  const { labels = [] } = options
  if (!Array.isArray(labels)) throw invalid('labels', 'an array', labels)
  const decoded: Ticket[] = []
  for (const [index, ticket] of tickets.entries()) {
    decoded.push(await decodeTicketOf(owner, ticket, labels[index] ?? `Ticket ${index + 1}`))
  }
  return auditTickets(decoded, options)
}
