import { isUint8Array } from 'node:util/types'
import { checkInteger, invalid } from '../common/check.js'
import { unsupportedVersion, view } from '../common/codec.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { sumOf } from '../common/numbers.js'
import { decodeText } from '../common/text.js'
import type { PublicKey } from '../public-audit/keys.js'
import { checkToken } from '../stores/credentials.js'
import { parseLocation } from '../stores/location.js'
import { parsedKey } from './key-cache.js'
import { leastSpread, openSpread } from './spread.js'
import { openVaultStatement, type VaultStatement } from './statement.js'
import { GROUP_BYTES } from './tags.js'

const KIND = 'tallystick ticket'
const FORMAT = 1
export const MAX_TICKET_BYTES: number = 32 << 20
const MAX_LOCATION_LENGTH = 4096

export const BUCKET_NOTE =
  'A plain bucket cannot make proofs, so a server must front it: run "tallystick serve" on the bucket, and give the ' +
  "server's address and auditor's token here, or make the server the vault's store and issue a new ticket"

/** Where to ask for one column's proofs. This part is not signed, so that an auditor can correct an address. */
export interface TicketStore {
  readonly location: string
  /** For a server: a token that allows proofs only. */
  readonly token?: string
  /** For a server: the certificates to trust, as PEM. */
  readonly ca?: string
  /** For people. */
  readonly note?: string
}

export interface Ticket {
  readonly stores: readonly TicketStore[]
  readonly publicKey: PublicKey
  readonly signed: Uint8Array
  readonly statement: VaultStatement
  /** Damage to 1% of a store's blocks touches at least this many of the statement's groups. */
  readonly spread: number
}

export function isServerLocation(location: string): boolean {
  return /^https?:\/\//i.test(location)
}

/** Short lines survive editors and mail. */
function toLines(bytes: Uint8Array): string[] {
  return (
    view(bytes)
      .toString('base64')
      .match(/.{1,72}/g) ?? []
  )
}

function fromLines(name: string, lines: unknown): Uint8Array {
  const text = Array.isArray(lines) && lines.every((line) => typeof line === 'string') ? lines.join('') : undefined
  const bytes = Buffer.from(text ?? '', 'base64')
  if (bytes.toString('base64') !== text) throw new Error(`${name} must be a list of lines of base64.`)
  return bytes
}

export function encodeTicket(
  { stores, publicKey, signed }: Omit<Ticket, 'statement' | 'spread'>,
  signedSpread: Uint8Array,
): string {
  const fields = {
    kind: KIND,
    format: FORMAT,
    stores,
    statement: toLines(signed),
    spread: toLines(signedSpread),
    publicKey: toLines(publicKey.toBytes()),
  }
  return `${JSON.stringify(fields, null, 2)}\n`
}

function readStore(entry: unknown, column: number): TicketStore {
  const { location, token, ca }: Record<string, unknown> = { ...(entry as object) }
  const what = `Store ${column}`
  if (typeof location !== 'string' || location.length > MAX_LOCATION_LENGTH || !/^[^\0]+$/.test(location)) {
    throw new Error(`${what} needs a location.`)
  }
  if (!isServerLocation(location)) return { location }
  const place = parseLocation(location)
  // Options name files and variables, and those would be the auditor's own.
  if (place.kind !== 'server' || location.includes('?')) throw new Error(`${what} must be an address without options.`)
  if (ca !== undefined && typeof ca !== 'string') throw invalid(`${what}'s ca`, 'PEM text', ca)
  return { location: place.url, ca, token: token === undefined ? undefined : checkToken(`${what}'s token`, token) }
}

function readFields(text: string): Record<string, unknown> {
  try {
    const fields = { ...JSON.parse(text) }
    if (fields.kind === KIND) return fields
  } catch {
    // The parser's message would quote the file, which may be a secret that was named by mistake.
    if (text.includes(KIND)) throw new Error('It is not whole JSON: it may have been cut short or reformatted.')
  }
  throw new Error('It is not a ticket: "tallystick ticket NAME OUT" makes one.')
}

async function parse(text: string): Promise<Ticket> {
  const fields = readFields(text)
  if (checkInteger('format', fields.format) !== FORMAT) throw unsupportedVersion('ticket', fields.format, FORMAT)
  const publicKey = await parsedKey(fromLines('publicKey', fields.publicKey))
  if (publicKey.blockBytes !== GROUP_BYTES) throw new Error("Its key is not a vault's.")
  const signed = fromLines('statement', fields.statement)
  const statement = openVaultStatement(publicKey.signer, signed)
  if (!Array.isArray(fields.stores) || fields.stores.length !== publicKey.columns) {
    throw new Error(`stores must list all ${publicKey.columns} columns.`)
  }
  const spread =
    fields.spread === undefined
      ? leastSpread(statement)
      : openSpread(publicKey.signer, signed, sumOf(statement.runs, 'groups'), fromLines('spread', fields.spread))
  return { stores: fields.stores.map(readStore), publicKey, signed, statement, spread }
}

/** Reads an untrusted ticket, however an editor saved it. `what` opens the messages: 'The ticket "x"'. */
export async function decodeTicket(ticket: string | Uint8Array, what: string): Promise<Ticket> {
  if (typeof ticket !== 'string' && !isUint8Array(ticket)) throw invalid('A ticket', 'its text or its bytes', ticket)
  if (ticket.length > MAX_TICKET_BYTES) {
    throw new TallystickError('MALFORMED', `${what} is larger than ${MAX_TICKET_BYTES} bytes.`)
  }
  const text = typeof ticket === 'string' ? ticket.trim() : decodeText(ticket, what)
  try {
    return await parse(text)
  } catch (cause) {
    const code = codeOf(cause) === 'UNSUPPORTED_VERSION' ? 'UNSUPPORTED_VERSION' : 'MALFORMED'
    throw new TallystickError(code, `${what} cannot be used. ${messageOf(cause)}`, { cause })
  }
}
