import type { CallOptions } from '../../common/async.js'
import { messageOf, TallystickError } from '../../common/errors.js'
import { printable, quote } from '../../common/text.js'
import { auditorToken, tokenOf } from '../../stores/credentials.js'
import { parseLocation, readOptionFile } from '../../stores/location.js'
import { ownerOf } from '../../tickets/owner.js'
import { signSpread, spreadOf } from '../../tickets/spread.js'
import { MAX_RUNS, signVaultStatement, statementOf } from '../../tickets/statement.js'
import { BUCKET_NOTE, encodeTicket, isServerLocation, type TicketStore } from '../../tickets/ticket.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, survey } from '../columns/survey.js'
import { withLease } from '../records/lease.js'
import { checkName } from '../records/names.js'
import { extentsOf, recordOf, revisionOf } from '../records/revisions.js'
import { isEntry, pickRecord, stateOf } from '../records/versions.js'
import { auditKeyOf } from '../rows/tags.js'

const PRIVATE_NOTE = 'Only its owner can reach it. Put "tallystick serve" in front of it, so that others can audit it'

export interface TicketOptions extends Pick<CallOptions, 'signal'> {
  /** A retained version. By default, the newest. */
  readonly version?: number
}

export interface IssuedTicket {
  readonly text: string
  readonly version: number
  /** The owner's fingerprint. */
  readonly owner: string
  /** Why some stores will not pass an audit as things stand. */
  readonly warnings: readonly string[]
}

/** The certificates in a file, and not the private key that is often kept beside them. */
function certificatesIn(path: string): string | undefined {
  const pem = /-----BEGIN CERTIFICATE-----[\w\s+/=]+-----END CERTIFICATE-----/g
  return readOptionFile(path, 'CA').match(pem)?.join('\n')
}

function entryFor({ location, saved }: Column): TicketStore {
  if (saved === null) return { location, note: 'No store is attached to this column' }
  if (/^s3:\/\//i.test(location)) return { location, note: BUCKET_NOTE }
  if (/^(ssh|rclone):/i.test(location)) return { location, note: PRIVATE_NOTE }
  if (!isServerLocation(saved)) return { location }
  try {
    const place = parseLocation(saved)
    if (place.kind !== 'server') return { location }
    const caFile = place.options['ca-file']
    return { location: place.url, token: auditorToken(tokenOf(place.options)), ca: caFile && certificatesIn(caFile) }
  } catch (cause) {
    throw new TallystickError('STORE_DENIED', `No ticket can be made for ${printable(location)}. ${messageOf(cause)}`)
  }
}

function notPublic(name: string, version: number): TallystickError {
  const problem = `Version ${version} of ${quote(name)} has no tags for public audits.`
  return new TallystickError('NOT_PUBLIC', `${problem} Store it again with "put --public --force" (public: true).`)
}

/** What a third party needs in order to audit one version of a public file. Nothing is written. */
export async function ticket(context: Connected, name: string, options: TicketOptions = {}): Promise<IssuedTicket> {
  const file = context.keys.fileId(checkName(name))
  const found = pickRecord(context, name, await stateOf(context, name), options.version)
  if (isEntry(found)) throw notPublic(name, found.version)
  const { record, extents } = await withLease(context, async (lease) => {
    const [state] = await lease.pin([file])
    const record = recordOf(context, name, state, options.version)
    const revision = revisionOf(context, record)
    if (revision.public) return { record, extents: await extentsOf(context, revision) }
    throw notPublic(name, record.version)
  })
  const statement = statementOf(record, context.geometry.segmentRows, extents)
  if (statement.runs.length > MAX_RUNS) {
    throw new TallystickError(
      'LIMIT_EXCEEDED',
      `${quote(name)} is in over ${MAX_RUNS} pieces. Run "tallystick gc" first.`,
    )
  }
  const { columns } = await survey(context, 'patient', options.signal)
  const stores = columns.map(entryFor)
  const warnings = stores.flatMap(({ location, note }, column) => {
    const missed =
      record.incomplete.includes(column) && 'It missed a write, and will fail until "tallystick repair" has run'
    return [note, missed].flatMap((warning) => (warning ? `${printable(location)}: ${warning}.` : []))
  })
  const key = auditKeyOf(context)
  const publicKey = await key.publicKey()
  const signed = signVaultStatement(key.signing, statement)
  const spread = signSpread(key.signing, signed, spreadOf(context.geometry.segmentRows, extents))
  const text = encodeTicket({ stores, publicKey, signed }, spread)
  return { text, version: record.version, owner: ownerOf(publicKey), warnings }
}
