// The names of a robust file's objects, and the keys that go with them.
import { randomBytes } from 'node:crypto'
import { deriveKey } from '../common/crypto.js'
import type { Write } from './extents.js'

export const ROOT = 'robust/'
export const HEADS = 'robust/heads/'
export const CLAIMS = 'robust/claims/'
export const DATA = 'robust/data/'
export const PARITY = 'robust/parity/'
export const HEAD_COPIES = 3

const TURN_DIGITS = 12
export const STAMP_RANDOM_BYTES = 16
export const MAX_TURN: number = 16 ** TURN_DIGITS - 1
const OWN_NAME = /^robust\/(?:heads|claims|data|parity)\/([0-9a-f]{12})-(?:[0-2]|[0-9a-f]{32}(?:-\d+)?)$/

export function turnText(turn: number): string {
  return turn.toString(16).padStart(TURN_DIGITS, '0')
}

/** A name that is never used twice: the writer's turn, and 128 random bits. Every key derives from one. */
export function newStamp(turn: number): string {
  return `${turnText(turn)}-${randomBytes(STAMP_RANDOM_BYTES).toString('hex')}`
}

/** The turn in which an object was written, or `undefined` if the name is not one of ours. */
export function turnOf(name: string): number | undefined {
  const digits = OWN_NAME.exec(name)?.[1]
  return digits === undefined ? undefined : Number.parseInt(digits, 16)
}

export function headNames(turn: number): string[] {
  return Array.from({ length: HEAD_COPIES }, (_, copy) => `${HEADS}${turnText(turn)}-${copy}`)
}

/** An object of sealed blocks, numbered from `first`. */
export interface BlockObject {
  readonly name: string
  readonly key: Uint8Array
  readonly first: number
  readonly blocks: number
}

export function dataName(write: Write, block: number): string {
  return `${DATA}${write.stamp}-${Math.floor(block / write.objectBlocks)}`
}

/** The object that holds a block of a write. */
export function dataObject(key: Uint8Array, write: Write, block: number): BlockObject {
  const first = block - (block % write.objectBlocks)
  const blocks = Math.min(write.objectBlocks, write.blocks - first)
  return { name: dataName(write, block), key: deriveKey(key, 'robust data', write.stamp), first, blocks }
}

export function poolObject(key: Uint8Array, stamp: string, blocks: number): BlockObject {
  return { name: PARITY + stamp, key: deriveKey(key, 'robust parity', stamp), first: 0, blocks }
}
