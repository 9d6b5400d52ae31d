// A deposit is the key file under a passphrase, as one object that every store holds. It never changes: a new passphrase
// makes a new one.
import { equalText } from '../../common/codec.js'
import type { Keys } from './keys.js'

export const DEPOSITS = 'deposits/'

export interface Deposit {
  /** When it was made, in milliseconds since 1970. */
  readonly stamp: number
  readonly file: Uint8Array
}

/** The tag shows whoever has the key, and no passphrase, that these bytes are the owner's. */
export function depositName(keys: Keys, { stamp, file }: Deposit): string {
  return `${DEPOSITS}${stamp}-${keys.tag('deposit', String(stamp), file)}.age`
}

/** The stamp in a name of the right form. */
export function stampOfDeposit(name: string): number | undefined {
  const digits = /^deposits\/(\d{1,15})-[0-9a-f]{32}\.age$/.exec(name)?.[1]
  return digits === undefined ? undefined : Number(digits)
}

export function isAuthenticDeposit(keys: Keys, name: string, deposit: Deposit): boolean {
  return equalText(depositName(keys, deposit), name)
}
