import { checkBytes, checkInteger, invalid } from '../common/check.js'
import { TallystickError } from '../common/errors.js'
import { challenge, codewordChallenge, type Responses, type Verdict, verify, verifyCodeword } from './audit.js'
import { range } from './bytes.js'
import type { Challenge } from './challenge.js'
import { append, erase, update } from './changes.js'
import { prepare, renewTokens } from './dispersal.js'
import { MAX_ROWS, MAX_TOKENS } from './limits.js'
import { type Recovery, recover, retrieve } from './recovery.js'
import { MAX_COLUMNS } from './scheme.js'
import { largestFile, parseState, rowAt, rowsFor, type State, serializeState } from './state.js'
import { checkRows, checkVectors, type Vector, type Vectors } from './vector.js'

export interface DisperseOptions {
  /** m. Default 4. */
  readonly dataShards?: number
  /** k: how many servers may be lost. Default 2. */
  readonly parityShards?: number
  /** t: how many challenges can be issued before `renewTokens`. Default 1,000. */
  readonly tokens?: number
  /** r: how many rows a challenge samples, on average. Default 460, which finds 1% damage 99 times in 100. */
  readonly samples?: number
  /** The size that appends may reach. Default: twice the size, and at least 1 MiB. */
  readonly maxBytes?: number
}

function checkOptions<T extends object>(options: T, known: readonly (keyof T & string)[]): T {
  if (typeof options !== 'object' || options === null) throw invalid('options', 'an object', options)
  // A misspelt name would silently give a default, such as less redundancy than was meant.
  const unknown = Object.keys(options).find((name) => !known.some((other) => other === name))
  if (unknown !== undefined) throw invalid('An option', `one of ${known.join(', ')}`, unknown)
  return options
}

/** Encodes a file into n vectors, one for each server, and precomputes the owner's tokens. */
export function disperse(bytes: Uint8Array, options: DisperseOptions = {}): { owner: Owner; vectors: Vector[] } {
  const size = checkBytes('bytes', bytes).length
  checkOptions(options, ['dataShards', 'parityShards', 'tokens', 'samples', 'maxBytes'])
  const dataShards = checkInteger('dataShards', options.dataShards ?? 4, 1, MAX_COLUMNS - 1)
  const largest = largestFile(dataShards)
  const maxBytes = checkInteger('maxBytes', options.maxBytes ?? Math.min(largest, Math.max(2 * size, 2 ** 20)))
  if (Math.max(size, maxBytes) > largest) {
    throw new TallystickError(
      'LIMIT_EXCEEDED',
      `With ${dataShards} data shards a file holds at most ${largest} bytes, not ${Math.max(size, maxBytes)}.`,
    )
  }
  const { state, vectors } = prepare(bytes, {
    dataShards,
    parityShards: checkInteger('parityShards', options.parityShards ?? 2, 1, MAX_COLUMNS - dataShards),
    tokens: checkInteger('tokens', options.tokens ?? 1000, 0, MAX_TOKENS),
    samples: checkInteger('samples', options.samples ?? 460, 1, MAX_ROWS),
    maxBytes: checkInteger('maxBytes', maxBytes, size),
  })
  return { owner: new Owner(state), vectors }
}

/**
 * The secrets, tokens and fingerprints of one dispersed file. Save `toBytes()` after each challenge and each change,
 * before anything goes to a server. A call that throws has changed nothing.
 */
export class Owner {
  readonly #state: State

  /** @internal */
  constructor(state: State) {
    this.#state = state
  }

  static fromBytes(bytes: Uint8Array): Owner {
    return new Owner(parseState(bytes))
  }

  get dataShards(): number {
    return this.#state.scheme.dataShards
  }

  get parityShards(): number {
    return this.#state.scheme.parityShards
  }

  /** The file's length in bytes. */
  get size(): number {
    return this.#state.size
  }

  get maxBytes(): number {
    return this.#state.maxBytes
  }

  get tokensLeft(): number {
    return this.#state.tokens.rounds - this.#state.spent
  }

  /** Spends the next token. */
  challenge(): Challenge {
    return challenge(this.#state)
  }

  /** Names the servers whose responses are wrong. */
  verify(challenge: Challenge, responses: Responses): Verdict {
    return verify(this.#state, challenge, responses)
  }

  /** A challenge that spends no token, for `verifyCodeword`. */
  codewordChallenge(): Challenge {
    return codewordChallenge(this.#state)
  }

  /** Whether the responses form a codeword. It names no server, and all n together can fool it. */
  verifyCodeword(challenge: Challenge, responses: Responses): boolean {
    return verifyCodeword(this.#state, challenge, responses)
  }

  /** Replaces the tokens with `tokens` new ones, by default as many as were last made. No server is needed. */
  renewTokens(tokens: number = this.#state.tokens.rounds): void {
    renewTokens(this.#state, checkInteger('tokens', tokens, 0, MAX_TOKENS))
  }

  /** The rows that hold a range of the file: what to ask of `vector.excerpt`. */
  rowsOf(offset: number, length: number): number[] {
    const { scheme } = this.#state
    this.#checkRange(offset, length)
    return length === 0 ? [] : range(rowAt(scheme, offset), rowsFor(scheme, offset + length))
  }

  /** The file or a range of it, decoded around bad blocks. Throws `DATA_LOST` rather than return other bytes. */
  retrieve(vectors: Vectors, options: { readonly offset?: number; readonly length?: number } = {}): Uint8Array {
    const { offset = 0, length } = checkOptions(options, ['offset', 'length'])
    const wanted = length ?? this.size - checkInteger('offset', offset, 0, this.size)
    this.#checkRange(offset, wanted)
    return retrieve(this.#state, this.#checked(vectors), offset, wanted)
  }

  /** Rebuilds the blocks that are absent or wrong in `rows`, by default in every row. */
  recover(vectors: Vectors, options: { readonly rows?: Iterable<number> } = {}): Recovery {
    const { rows } = checkOptions(options, ['rows'])
    const end = rowsFor(this.#state.scheme, this.size)
    return recover(this.#state, this.#checked(vectors), rows === undefined ? range(0, end) : checkRows(rows, end))
  }

  /** Overwrites a range, and returns a patch for each server. Only the blocks that hold the range are read. */
  update(offset: number, bytes: Uint8Array, vectors: Vectors): Uint8Array[] {
    this.#checkRange(offset, checkBytes('bytes', bytes).length)
    return update(this.#state, this.#checked(vectors), offset, bytes)
  }

  /** Overwrites a range with zeros, as `update` does. The size stays the same. */
  delete(offset: number, length: number, vectors: Vectors): Uint8Array[] {
    this.#checkRange(offset, length)
    return erase(this.#state, this.#checked(vectors), offset, length)
  }

  /** Adds bytes at the end, and returns a patch for each server. No block is read. */
  append(bytes: Uint8Array): Uint8Array[] {
    return append(this.#state, checkBytes('bytes', bytes))
  }

  /** Secret, and not encrypted. Without it the file cannot be checked, repaired or changed. */
  toBytes(): Uint8Array {
    return serializeState(this.#state)
  }

  #checked(vectors: Vectors): Vectors {
    checkVectors(vectors, this.#state.scheme.points.length)
    return vectors
  }

  #checkRange(offset: number, length: number): void {
    if (checkInteger('offset', offset) + checkInteger('length', length) <= this.size) return
    throw new TallystickError(
      'INVALID_ARGUMENT',
      `The ${length} bytes at offset ${offset} pass the end of the file, which has ${this.size}.`,
    )
  }
}
