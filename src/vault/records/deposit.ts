import { type Format, Writer } from '../../common/codec.js'
import { seal, unseal } from '../../common/crypto.js'
import { type Deposit, depositName } from '../format/deposit.js'
import type { Records } from './revisions.js'

const BOOKMARK = 'key deposit'
const RECORD: Format = { magic: 'TSkd', version: 1, label: 'record of the key deposit' }

/** The deposit that every store should hold. */
export interface CurrentDeposit extends Deposit {
  readonly name: string
  /** Whether the earlier ones may go. `recover` cannot know that this one's passphrase was ever noted down. */
  readonly supersedes: boolean
}

export async function currentDeposit({ catalog, keys }: Records): Promise<CurrentDeposit | undefined> {
  const sealed = await catalog.bookmarks.read(BOOKMARK)
  if (sealed === undefined) return undefined
  try {
    const reader = unseal(keys.records, RECORD, BOOKMARK, Buffer.from(sealed, 'base64'))
    const deposit = { stamp: reader.uint(), supersedes: reader.uint(1) === 1, file: reader.bytes() }
    return { ...deposit, name: depositName(keys, deposit) }
  } catch (cause) {
    throw catalog.damaged('its record of the key deposit is not authentic', cause)
  }
}

export function recordDeposit(
  { catalog, keys }: Records,
  { stamp, file }: Deposit,
  supersedes: boolean,
): Promise<void> {
  const sealed = seal(
    keys.records,
    RECORD,
    BOOKMARK,
    new Writer().uint(stamp).uint(Number(supersedes)).bytes(file).finish(),
  )
  return catalog.bookmarks.write(BOOKMARK, Buffer.from(sealed).toString('base64'), 'durable')
}
