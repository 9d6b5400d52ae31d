import { toHex } from '../common/codec.js'
import { TallystickError } from '../common/errors.js'
import type { PublicKey } from '../public-audit/keys.js'
import { decodeTicket, type Ticket } from './ticket.js'

/** The owner's fingerprint: the SHA-256 of the public key, which includes the key that signs statements. */
export function ownerOf(publicKey: PublicKey): string {
  return toHex(publicKey.digest)
}

/** Reads a ticket, and refuses it if `owner`, as `checkOwner` gave it, is set and did not sign it. */
export async function decodeTicketOf(
  owner: string | undefined,
  text: string | Uint8Array,
  what: string,
): Promise<Ticket> {
  const ticket = await decodeTicket(text, what)
  const found = ownerOf(ticket.publicKey)
  if (owner === undefined || found === owner) return ticket
  throw new TallystickError(
    'WRONG_KEY',
    `${what} is another owner's: its fingerprint is ${found}, not ${owner}. No store was asked.`,
  )
}

/** The fingerprint of the owner who signed a ticket, for the `owner` option of `verifyTickets`. No store is asked. */
export async function ticketOwner(ticket: string | Uint8Array): Promise<string> {
  return ownerOf((await decodeTicket(ticket, 'The ticket')).publicKey)
}
