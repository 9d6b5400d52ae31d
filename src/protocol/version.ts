import { randomFillSync } from 'node:crypto'
import { view } from '../common/codec.js'

/**
 * A row's version names the change that last wrote it: the change's number, then 12 random bytes. The number orders
 * versions. The random part keeps masks apart when an owner restored from an old copy uses a number again.
 */
export const VERSION_BYTES = 16

/** The version of a row that does not exist yet. */
export const NO_VERSION: Uint8Array = new Uint8Array(VERSION_BYTES)

export function newVersion(change: number): Uint8Array {
  const version = randomFillSync(new Uint8Array(VERSION_BYTES))
  view(version).writeUInt32LE(change)
  return version
}

export function changeOf(version: Uint8Array): number {
  return view(version).readUInt32LE()
}
