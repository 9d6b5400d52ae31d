import { randomBytes } from 'node:crypto'
import { view } from '../common/codec.js'

// The block names W. The first byte tells the kinds apart, so that no two kinds can ever share a name.

export const ID_BYTES = 16
export const LIST_NAME_BYTES: number = 1 + ID_BYTES + 4

function nameOf(kind: number, id: Uint8Array, ...numbers: number[]): Uint8Array {
  const name = Buffer.alloc(1 + ID_BYTES + 4 * numbers.length, kind)
  name.set(id, 1)
  for (const [index, number] of numbers.entries()) name.writeUInt32LE(number, 1 + ID_BYTES + 4 * index)
  return name
}

export function fileBlockName(id: Uint8Array, index: number): Uint8Array {
  return nameOf(0, id, index)
}

/** Random, since a hash of the content would let an auditor test guesses. The length is there because tags pad. */
export function newListName(blockBytes: number): Uint8Array {
  return nameOf(1, randomBytes(ID_BYTES), blockBytes)
}

export function lengthInListName(name: Uint8Array): number {
  return view(name).readUInt32LE(1 + ID_BYTES)
}

export function vaultBlockName(write: Uint8Array, segment: number, group: number): Uint8Array {
  return nameOf(2, write, segment, group)
}
