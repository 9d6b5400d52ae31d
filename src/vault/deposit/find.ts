// Deposits as the stores have them. Until a key has opened or vouched for one, all of this is untrusted.
import { decrypt, MAX_AGE_BYTES, WORK_FACTOR, workFactorOf } from '../../common/age.js'
import { codeOf, messageOf, TallystickError, throwIfAborted } from '../../common/errors.js'
import { keyIn } from '../../common/key-file.js'
import { throwIfLocal } from '../../common/local-trouble.js'
import { printable } from '../../common/text.js'
import { readObject } from '../../stores/objects.js'
import type { Store } from '../../stores/store.js'
import { DEPOSITS, type Deposit, isAuthenticDeposit, stampOfDeposit } from '../format/deposit.js'
import { Keys } from '../format/keys.js'
import { vaultIdOn } from '../format/marker.js'

/** A store has one deposit, and for a while two. These bound what a false one can cost. */
const MAX_LISTED = 64
const MAX_READ = 3

export interface FoundDeposit extends Deposit {
  readonly name: string
}

/** The names of a store's deposits, newest first. */
export async function listDeposits(
  store: Store,
  signal: AbortSignal | undefined,
): Promise<{ name: string; stamp: number }[]> {
  const found: { name: string; stamp: number }[] = []
  let listed = 0
  for await (const { name } of store.list(DEPOSITS, { signal })) {
    const stamp = stampOfDeposit(name)
    if (stamp !== undefined) found.push({ name, stamp })
    if (++listed === MAX_LISTED) break
  }
  return found.sort((a, b) => b.stamp - a.stamp)
}

async function depositsOn(store: Store, signal: AbortSignal | undefined): Promise<FoundDeposit[]> {
  const deposits: FoundDeposit[] = []
  for (const listed of (await listDeposits(store, signal)).slice(0, MAX_READ)) {
    const file = await readObject(store, listed.name, MAX_AGE_BYTES, { signal }).catch((error) => {
      if (codeOf(error) !== 'STORE_FAULT') throw error
    })
    if (file && (workFactorOf(file) ?? Infinity) <= WORK_FACTOR) deposits.push({ ...listed, file })
  }
  return deposits
}

/** What each store answers, or `none` for one that fails, whose reason is added to `problems`. */
function askAll<T>(
  stores: readonly Store[],
  ask: (store: Store) => Promise<T>,
  none: T,
  signal: AbortSignal | undefined,
  problems: Set<string> = new Set(),
): Promise<T[]> {
  const askOne = (store: Store): Promise<T> =>
    ask(store).catch((error) => {
      throwIfAborted(signal)
      throwIfLocal(error)
      problems.add(`${printable(store.location)}: ${messageOf(error)}`)
      return none
    })
  return Promise.all(stores.map(askOne))
}

/** Each different value with the number of times that it occurs, the commonest first. */
function tally<T>(values: readonly T[], keyOf: (value: T) => string): { value: T; count: number }[] {
  const counts = new Map<string, { value: T; count: number }>()
  for (const value of values) counts.set(keyOf(value), { value, count: 1 + (counts.get(keyOf(value))?.count ?? 0) })
  return [...counts.values()].sort((a, b) => b.count - a.count)
}

/** Whatever else a store has found under the same passphrase is no reason to stop. */
function keyOrNothing(text: string | undefined): Uint8Array | undefined {
  try {
    return keyIn(text ?? '', 'The deposit')
  } catch {
    return undefined
  }
}

/** The newest deposit that this key's owner made, on any of the stores. */
export async function newestDeposit(
  keys: Keys,
  stores: readonly Store[],
  signal: AbortSignal | undefined,
): Promise<Deposit | undefined> {
  const found = (await askAll(stores, (store) => depositsOn(store, signal), [], signal)).flat()
  return found.filter((each) => isAuthenticDeposit(keys, each.name, each)).sort((a, b) => b.stamp - a.stamp)[0]
}

/**
 * The key that a passphrase opens. A store can offer the deposit of another vault that has the same passphrase, with a
 * marker to match, so the key must be that of the vault which most of the `witnesses` say they belong to.
 */
export async function keyFromDeposits(
  stores: readonly Store[],
  witnesses: readonly Store[],
  passphrase: string,
  signal: AbortSignal | undefined,
): Promise<{ key: Uint8Array; deposit: Deposit | undefined }> {
  const problems = new Set<string>()
  const [claimed, found] = await Promise.all([
    askAll(witnesses, (store) => vaultIdOn(store, { signal }), undefined, signal, problems),
    askAll(stores, (store) => depositsOn(store, signal), [], signal, problems),
  ])
  const failed = problems.size > 0 ? ` Some stores failed. ${[...problems].slice(0, 8).join('; ')}` : ''
  const ids = claimed.flatMap((id) => id ?? [])
  const [most] = tally(ids, String)
  if (!most) throw new TallystickError('TOO_FEW_STORES', `None of these stores has a marker.${failed}`)
  if (2 * most.count <= ids.length) {
    throw new TallystickError('WRONG_KEY', 'These stores belong to several vaults. Give only the stores of one.')
  }
  const candidates = tally(found.flat(), ({ file }) => Buffer.from(file).toString('hex'))
  if (candidates.length === 0) {
    throw new TallystickError(
      'WRONG_KEY',
      `None of these stores holds a deposit of the key. Give a copy of it with --key.${failed}`,
    )
  }
  for (const { value } of candidates) {
    // Each attempt holds the event loop for a second, and an interruption is noticed only in between.
    await new Promise(setImmediate)
    throwIfAborted(signal)
    const text = await decrypt(value.file, passphrase)
    const key = keyOrNothing(text)
    const keys = key && new Keys(key)
    if (!keys || keys.vaultId !== most.value) continue
    const same = found.flat().filter(({ file }) => Buffer.compare(file, value.file) === 0)
    return { key, deposit: same.find((each) => isAuthenticDeposit(keys, each.name, each)) }
  }
  throw new TallystickError('WRONG_KEY', `This passphrase opens no deposit of these stores' vault.${failed}`)
}
