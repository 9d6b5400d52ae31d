// Reads and writes the marker and the head. A store could destroy just these few objects, and a sample would miss that,
// so every audit reads them whole.
import { equalBytes, type Format } from '../common/codec.js'
import { SEAL_OVERHEAD_BYTES, seal, unseal } from '../common/crypto.js'
import { codeOf, TallystickError } from '../common/errors.js'
import { quote } from '../common/text.js'
import { readObject } from '../stores/objects.js'
import { MARKER } from '../stores/store.js'
import { decodeHead, encodeHead, HEAD_FORMAT, type Head, MAX_HEAD_BYTES, type State } from './head-format.js'
import { CLAIMS, HEAD_COPIES, HEADS, headNames, PARITY, ROOT, turnOf } from './object-names.js'
import type { Condition, Operation } from './operation.js'

const MARKER_FORMAT: Format = { magic: 'TSRM', version: 1, label: 'robust marker' }
const VAULT_MARKER_MAGIC = 'TSmk'
const MAX_MARKER_BYTES = 1 << 16
/** Heads and claims are removed as they are replaced, so a store that lists more is making them up. */
const MAX_LISTED = 10_000
/** How often to list the heads again, since a writer may replace the head between the listing and the read. */
const MAX_LOOKS = 4

export interface StoredHead {
  readonly head: Head
  readonly turn: number
}

/** A small object, or why there is none. */
export async function readRecord(op: Operation, name: string, maxBytes: number): Promise<Uint8Array | Condition> {
  try {
    return (await readObject(op.store, name, maxBytes, { signal: op.signal })) ?? 'missing'
  } catch (error) {
    if (codeOf(error) === 'STORE_FAULT') return 'unreadable'
    throw error
  }
}

/** The heads or claims on the store, with their turns. */
export async function listTurns(op: Operation, prefix: string): Promise<Map<string, number>> {
  const turns = new Map<string, number>()
  let count = 0
  for await (const { name } of op.store.list(prefix, { signal: op.signal })) {
    if (++count > MAX_LISTED) throw new TallystickError('STORE_FAULT', `The store lists too many objects in ${prefix}.`)
    const turn = name.startsWith(prefix) ? turnOf(name) : undefined
    if (turn !== undefined) turns.set(name, turn)
  }
  return turns
}

async function firstName(op: Operation, prefix: string, skip?: (name: string) => boolean): Promise<string | undefined> {
  let count = 0
  for await (const { name } of op.store.list(prefix, { signal: op.signal })) {
    if (!skip?.(name)) return name
    if (++count > MAX_LISTED) break
  }
  return undefined
}

function markerFor(op: Operation): Uint8Array {
  return seal(op.key, MARKER_FORMAT, MARKER, new Uint8Array(0))
}

/** Whose marker the store holds. `robust` means a robust file's marker that is another key's, or ours but damaged. */
export async function readMarker(op: Operation): Promise<'ours' | 'missing' | 'robust' | 'vault' | 'unknown'> {
  const marker = await readRecord(op, MARKER, MAX_MARKER_BYTES)
  if (typeof marker === 'string') return marker === 'missing' ? marker : 'unknown'
  if (equalBytes(marker, markerFor(op))) return 'ours'
  const magic = Buffer.from(marker.subarray(0, 4)).toString('latin1')
  return magic === VAULT_MARKER_MAGIC ? 'vault' : magic === MARKER_FORMAT.magic ? 'robust' : 'unknown'
}

function taken(op: Operation, by: string): TallystickError {
  return new TallystickError('ALREADY_EXISTS', `${quote(op.store.location)} ${by}. Choose an empty place.`)
}

/**
 * Makes sure that the store holds our marker, and refuses a place that is in other use. Returns whether the marker had
 * to be written. `isOurs` says whether a head there opens with our key.
 */
export async function markPlace(op: Operation, isOurs: () => Promise<boolean>): Promise<boolean> {
  const marker = await readMarker(op)
  if (marker === 'ours') return false
  if (marker === 'vault') throw taken(op, 'is a store of a vault')
  if (!(await isOurs())) {
    if (marker === 'unknown') throw taken(op, "has a marker that is not a robust file's")
    if (marker === 'robust' || (await firstName(op, HEADS))) throw wrongKey(op)
    const other = await firstName(op, '', (name) => name === MARKER || name.startsWith(ROOT))
    if (other !== undefined) throw taken(op, `already holds ${quote(other)}`)
  }
  await op.store.write(MARKER, markerFor(op), { signal: op.signal })
  return true
}

function wrongKey(op: Operation): TallystickError {
  return new TallystickError('WRONG_KEY', `The key does not open the robust file at ${quote(op.store.location)}.`)
}

/** One copy of a head, or why it does not open. */
async function readCopy(op: Operation, name: string): Promise<Head | Condition | TallystickError> {
  const sealed = await readRecord(op, name, MAX_HEAD_BYTES + SEAL_OVERHEAD_BYTES)
  if (typeof sealed === 'string') return sealed
  try {
    return decodeHead(unseal(op.key, HEAD_FORMAT, name, sealed))
  } catch (error) {
    if (error instanceof TallystickError) return error
    throw error
  }
}

function isHead(copy: Head | Condition | TallystickError): copy is Head {
  return typeof copy !== 'string' && !(copy instanceof TallystickError)
}

/** The head of the highest turn among `listed`, if it opens. */
async function openLatest(op: Operation, listed: ReadonlyMap<string, number>): Promise<StoredHead | undefined> {
  for (const turn of [...new Set(listed.values())].sort((a, b) => b - a)) {
    const names = headNames(turn).filter((name) => listed.has(name))
    const failures: unknown[] = []
    for (const name of names) {
      const copy = await readCopy(op, name)
      if (isHead(copy)) return { head: copy, turn }
      failures.push(copy)
    }
    // A single copy with an unknown format version may just be damaged. If several agree, a later release wrote them.
    if (names.length > 1 && failures.every((failure) => codeOf(failure) === 'UNSUPPORTED_VERSION')) throw failures[0]
    // A head with all its copies may have been acknowledged, so an older one must not stand in for it. One with fewer
    // never was, and the head before it still has all its objects.
    if (names.length === HEAD_COPIES) return undefined
  }
  return undefined
}

/** The current head. `lost` if there are heads and none opens. */
export async function findHead(op: Operation): Promise<StoredHead | 'none' | 'lost'> {
  let previous: string | undefined
  for (let look = 0; look < MAX_LOOKS; look++) {
    const listed = await listTurns(op, HEADS)
    const names = [...listed.keys()].sort().join()
    if (names === previous) return listed.size === 0 ? 'none' : 'lost'
    const found = await openLatest(op, listed)
    if (found) return found
    previous = names
  }
  throw new TallystickError('CONFLICT', 'The file keeps changing while it is opened. Try again.')
}

/** The current head, or an error that says why there is none. `known` is the owner's state. */
export async function readHead(op: Operation, known: State | undefined): Promise<StoredHead> {
  const found = await findHead(op)
  if (typeof found !== 'string') return found
  const [marker, place] = [await readMarker(op), quote(op.store.location)]
  if (marker === 'vault') throw new TallystickError('NOT_FOUND', `${place} is a store of a vault, not a robust file.`)
  if (marker === 'robust' || (found === 'lost' && marker !== 'ours')) throw wrongKey(op)
  if (marker === 'missing' && known) {
    throw new TallystickError('STORE_UNREACHABLE', `${place} is empty, and held a robust file. Is its disk mounted?`)
  }
  // Parity without a head means that the head was lost, unless there is a claim too: an interrupted first put leaves
  // parity and its claim.
  if (found === 'lost' || known || ((await firstName(op, PARITY)) && !(await firstName(op, CLAIMS)))) {
    throw new TallystickError('DATA_LOST', `Every copy of the block list at ${place} is missing or damaged.`)
  }
  throw new TallystickError('NOT_FOUND', `There is no robust file at ${place}.`)
}

/** The marker and the copies of the head that are not as they should be. */
export async function checkRecords(op: Operation, { turn }: StoredHead): Promise<Map<string, Condition>> {
  const faults = new Map<string, Condition>()
  const marker = await readMarker(op)
  if (marker !== 'ours') faults.set(MARKER, marker === 'missing' ? marker : 'unreadable')
  for (const name of headNames(turn)) {
    const copy = await readCopy(op, name)
    if (!isHead(copy)) faults.set(name, copy === 'missing' ? copy : 'unreadable')
  }
  return faults
}

/** The copies of a head, each sealed for its own name. */
export function sealHead(op: Operation, { head, turn }: StoredHead): [string, Uint8Array][] {
  const body = encodeHead(head)
  if (body.length > MAX_HEAD_BYTES) {
    throw new TallystickError('LIMIT_EXCEEDED', `The file's block list would exceed ${MAX_HEAD_BYTES} bytes.`)
  }
  return headNames(turn).map((name) => [name, seal(op.key, HEAD_FORMAT, name, body)])
}
