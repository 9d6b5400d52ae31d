import { checkBytes, invalid } from '../common/check.js'
import { TallystickError } from '../common/errors.js'

export interface StoreOptions {
  /** Aborts when the caller has stopped waiting. */
  readonly signal?: AbortSignal
  /** @internal Told the size of each request that `respond` sends. */
  readonly onSent?: (bytes: number) => void
  /** @internal Told of each request that a listing takes after its first. */
  readonly onNextPage?: () => void
  /** @internal Told of bytes as they are sent or received. No bytes is a sign of life. */
  readonly onMoved?: (bytes: number) => void
  /** @internal Told that the call will take a while: the store has asked for patience, or a connection is being made. */
  readonly onDelay?: (reason?: TallystickError) => void
}

export interface StoredObject {
  readonly name: string
  readonly bytes: number
}

/**
 * A place that holds named objects. Nothing that it returns is trusted.
 *
 * A name is at most 255 characters: parts made of `a-z`, `0-9`, `-` and `.`, joined by `/`, each beginning and ending
 * with a letter or a digit. No name is a folder of another. An object is at most 64 MiB.
 * A method must not keep or use a buffer after its promise has settled.
 */
export interface Store {
  /** Identifies the store in reports and settings. Holds no secret. */
  readonly location: string

  /** Creates or replaces an object: whole or not at all, and durably by the time that the promise resolves. */
  write(name: string, data: Uint8Array, options?: StoreOptions): Promise<void>

  /**
   * Fills `into` with the object's bytes from `offset`, as far as the object goes.
   * Resolves to the size of the whole object, or to `undefined` if there is none.
   */
  read(name: string, offset: number, into: Uint8Array, options?: StoreOptions): Promise<number | undefined>

  /** The objects whose names begin with `prefix`, in any order. */
  list(prefix: string, options?: StoreOptions): AsyncIterable<StoredObject>

  /** Removes an object. One that does not exist is no error. */
  delete(name: string, options?: StoreOptions): Promise<void>

  /** Releases connections. */
  close?(): Promise<void>

  /** @internal Whether it may search for a long time between two objects of a listing. */
  readonly listsSlowly?: boolean

  /** @internal Whether its calls use `onMoved`. */
  readonly reportsProgress?: boolean

  /** @internal Answers challenges beside the data: one answer for each, in order. */
  respond?(challenges: readonly StoreChallenge[], options?: StoreOptions): Promise<StoreAnswer[]>

  /** @internal `respond` with the sum of the sampled fingerprints as well. `undefined` if the server is too old for that. */
  respondLive?(challenges: readonly StoreChallenge[], options?: StoreOptions): Promise<StoreAnswer[] | undefined>

  /** @internal Many reads at once, for a store that does them faster than one by one. */
  gather?(reads: readonly BlockReads[], blockBytes: number, options?: StoreOptions): Promise<Gathered>

  /** @internal The local file that holds an object, if a reader may go straight to it. */
  fileOf?(name: string): string | undefined

  /** @internal `write`, for an object that is still arriving. Nothing is stored if `chunks` throws. */
  receive?(name: string, chunks: AsyncIterable<Uint8Array>, options?: StoreOptions): Promise<void>

  /** @internal Makes the objects in a folder durable. A write that failed or was killed may have left one that is not. */
  persist?(folder: string, options?: StoreOptions): Promise<void>

  /** @internal How the store keeps what is deleted or replaced. `undefined` if it does not. */
  retention?(options?: StoreOptions): Promise<Retention | undefined>

  /** @internal The objects as they were at a time by the store's clock, if it has a `retention`. */
  asOf?(timeMs: number): Readonly<Pick<Store, 'read' | 'list'>>

  /** @internal Removes what writers left half-written. It yields at each file, so that a deadline sees it move. */
  sweep?(options?: StoreOptions): AsyncIterable<void>
}

export interface Retention {
  /** For how long. A bucket does not say. */
  readonly retainMs?: number
  /** The earliest time that it can show, by its own clock. A bucket does not say. */
  readonly sinceMs?: number
  /** It still has what it kept, and keeps no more. */
  readonly isSuspended?: boolean
}

/** Blocks to read from one object. */
export interface BlockReads {
  readonly name: string
  readonly offsets: readonly number[]
}

export interface Gathered {
  /** Each object's size. */
  readonly sizes: readonly (number | 'missing' | 'unreadable')[]
  /** The blocks in the order asked for; zeros for any that an object does not wholly hold. */
  readonly blocks: Uint8Array
  /** May be called, once, when the blocks are no longer in use. */
  readonly release?: () => void
}

/** The sampled blocks of one object. Block b is the 4,096 bytes from b × 4,096. */
export interface SampledObject {
  readonly name: string
  /** The size that the object must have. */
  readonly bytes: number
  /** `position` is the block's place q in the sample, from 1: its weight is α^q. */
  readonly samples: readonly { readonly block: number; readonly position: number }[]
}

export interface StoreChallenge {
  readonly alpha: Uint8Array
  readonly objects: readonly SampledObject[]
}

/**
 * The aggregate of the sampled blocks, followed for a live challenge by that of their sealed fingerprints. Or why there
 * is none: an object is absent, or is unreadable or the wrong size.
 */
export type StoreAnswer = Uint8Array | 'missing' | 'corrupt'

/**
 * The first object that a place gets, which says whose it is. A place without one is offline, not empty: a store may
 * refuse every other write until it is there.
 */
export const MARKER = 'marker'

export const BLOCK_BYTES = 4096
export const MAX_OBJECT_BYTES: number = 64 << 20
export const MAX_NAME_LENGTH = 255

const NAME = /^[a-z0-9](?:[a-z0-9./-]*[a-z0-9])?$/
const BAD_JOIN = /[./-]\/|\/[.-]/
// Windows opens a device for these, in any folder and with any extension.
const DEVICE = /(?:^|\/)(?:con|prn|aux|nul|com\d|lpt\d)(?:[./]|$)/

export function isObjectName(name: unknown): name is string {
  if (typeof name !== 'string' || name.length > MAX_NAME_LENGTH) return false
  return NAME.test(name) && !BAD_JOIN.test(name) && !DEVICE.test(name)
}

export function checkObjectName(name: unknown): string {
  if (isObjectName(name)) return name
  throw invalid('An object name', 'lowercase letters, digits, "-" and ".", in parts joined by "/"', name)
}

export function checkObjectSize(data: Uint8Array): Uint8Array {
  if (checkBytes('data', data).length <= MAX_OBJECT_BYTES) return data
  throw new TallystickError('LIMIT_EXCEEDED', `An object has at most ${MAX_OBJECT_BYTES} bytes, not ${data.length}.`)
}

/** A prefix is the beginning of some valid name. */
export function checkPrefix(prefix: unknown): string {
  if (typeof prefix === 'string' && (isObjectName(prefix) || isObjectName(`${prefix}z`))) return prefix
  throw invalid('A prefix', 'the beginning of an object name', prefix)
}

/** Whether a location names something other than a folder. One letter and a colon is a Windows drive. */
export function isUrl(location: string): boolean {
  return /^(?:[a-z][a-z0-9+.-]+:\/\/|rclone:)/i.test(location)
}

/** Whether calls to a store cross a network, where each may be slow or billed. */
export function isRemote({ location }: Pick<Store, 'location'>): boolean {
  return isUrl(location)
}
