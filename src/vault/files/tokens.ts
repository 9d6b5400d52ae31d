import { randomBytes } from 'node:crypto'
import type { Commit } from '../../catalog/history.js'
import { isHidden } from '../../catalog/names.js'
import type { RevisionKey } from '../../catalog/records.js'
import type { TokenRecord } from '../../catalog/tokens.js'
import { mapAhead } from '../../common/async.js'
import { type Format, Writer } from '../../common/codec.js'
import { KEY_BYTES, seal, unseal } from '../../common/crypto.js'
import { sumOf } from '../../common/numbers.js'
import { amendTokensAsync, emptyTokens, sampleSize, type TokenSet } from '../../protocol/tokens.js'
import { type Extent, type Piece, piecesOf } from '../format/extents.js'
import type { Revision } from '../format/manifest.js'
import type { Records } from '../records/revisions.js'
import type { Fingerprints } from '../rows/fingerprints.js'

/** The live rows in a new set's samples, on average. */
const SAMPLE_ROWS = 500
/** Below this average a set is replaced, so that nearly every sample holds the 460 rows that give 99% at 1% damage. */
const MIN_SAMPLE_ROWS = 480
const MIN_SPARE_SLOTS = 64
/** Small files get few rounds, since they are cheap to renew and may be many. */
const ROUNDS = { min: 16, max: 256 }
/** Fingerprints that are added to the tokens in one step. Each step draws every sample again. */
const BATCH_BYTES = 2 << 20
const TOKENS: Format = { magic: 'TStk', version: 1, label: 'set of tokens' }

/** Below this size, an answer of its own would be more than 1.6% of a file. */
const SMALL_BYTES = 256 << 10

/** Audits sum packs and small files together, under live tokens. Only the rest have an answer each. */
export function usesOwnTokens(revision: Revision): boolean {
  return !isHidden(revision.name ?? '') && sumOf(revision.layout, 'bytes') >= SMALL_BYTES
}

/** Whether a version is worth new tokens when its fingerprints are at hand: half of its rounds are gone. */
export async function wantsTokens({ catalog }: Records, revision: Revision): Promise<boolean> {
  if (!usesOwnTokens(revision)) return false
  const record = await catalog.tokens.read(revision)
  return !record || record.spent >= record.rounds / 2
}

function contextOf({ file, stamp, generation }: RevisionKey, id: string): string {
  return `${file}-${stamp}-${generation}-${id}`
}

function sealTokens(context: Records, key: RevisionKey, id: string, set: TokenSet): TokenRecord {
  const body = new Writer()
    .fixed(set.seed)
    .uint(set.rounds)
    .uint(set.slots)
    .uint(set.samples)
    .bytes(set.values)
    .finish()
  return { id, rounds: set.rounds, spent: 0, sealed: seal(context.keys.records, TOKENS, contextOf(key, id), body) }
}

/** Tokens are sealed, so that damage to the catalog can never accuse an honest store. */
export function openTokens(context: Records, key: RevisionKey, record: TokenRecord): TokenSet {
  try {
    const reader = unseal(context.keys.records, TOKENS, contextOf(key, record.id), record.sealed)
    const seed = reader.fixed(KEY_BYTES)
    return { seed, rounds: reader.uint(), slots: reader.uint(), samples: reader.uint(), values: reader.bytes() }
  } catch (cause) {
    throw context.catalog.damaged('a set of tokens in it is not authentic', cause)
  }
}

/**
 * Adds rows to the tokens from `firstRound` on. Addition is XOR, so adding a row that is already counted takes it out.
 * False if the rows' fingerprints cannot be read.
 */
export async function addRows(
  source: Fingerprints,
  set: TokenSet,
  firstRound: number,
  extents: readonly Extent[],
): Promise<boolean> {
  let slots: number[] = []
  let parts: Uint8Array[] = []
  const amend = async (): Promise<void> => {
    await amendTokensAsync(set, firstRound, Uint32Array.from(slots), Buffer.concat(parts))
    slots = []
    parts = []
  }
  const fetch = async (piece: Piece) => ({ piece, prints: await source.of(piece.segment, piece.row, piece.rows) })
  for await (const { piece, prints } of mapAhead(piecesOf(source.fetcher.context.geometry, extents), 8, fetch)) {
    if (!prints) return false
    for (let row = 0; row < piece.rows; row++) slots.push(piece.slot + row)
    // A copy, so that a few rows do not keep a whole segment's fingerprints alive.
    parts.push(prints.slice())
    if (slots.length * (prints.length / piece.rows) >= BATCH_BYTES) await amend()
  }
  await amend()
  return true
}

/** New tokens for a revision, from fingerprints alone. `undefined` if it is empty or they are out of reach. */
export async function freshTokens(
  source: Fingerprints,
  revision: Revision,
  extents: readonly Extent[],
): Promise<TokenRecord | undefined> {
  const { context } = source.fetcher
  const rows = sumOf(extents, 'rows')
  if (rows === 0) return undefined
  const slots = revision.nextSlot + Math.max(MIN_SPARE_SLOTS, Math.ceil(rows / 8))
  const rounds = Math.min(ROUNDS.max, Math.max(ROUNDS.min, rows))
  const set = emptyTokens(context.geometry.dataColumns, {
    rounds,
    slots,
    samples: sampleSize(SAMPLE_ROWS, rows, slots),
  })
  if (!(await addRows(source, set, 0, extents))) return undefined
  return sealTokens(context, revision, randomBytes(16).toString('hex'), set)
}

/** Whether a set still covers a file of `rows` live rows in slots below `nextSlot`. */
export function covers(set: TokenSet, rows: number, nextSlot: number): boolean {
  return nextSlot <= set.slots && (set.samples === set.slots || (set.samples * rows) / set.slots >= MIN_SAMPLE_ROWS)
}

/** Whether so many slots were left empty by cuts that the rows should be numbered anew. */
export function isSparse(rows: number, nextSlot: number): boolean {
  return nextSlot - rows > MIN_SPARE_SLOTS + rows / 4
}

/** A revision's unspent tokens, amended for its successor. `changed` is the rows that went and the rows that came. */
export async function amendedTokens(
  source: Fingerprints,
  old: { key: RevisionKey; record: TokenRecord; set: TokenSet },
  next: RevisionKey,
  changed: readonly Extent[],
): Promise<Commit['tokens']> {
  if (!(await addRows(source, old.set, old.record.spent, changed))) return undefined
  return { record: sealTokens(source.fetcher.context, next, old.record.id, old.set), amendedFrom: old.key }
}
