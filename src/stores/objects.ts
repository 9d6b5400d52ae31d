import { TallystickError } from '../common/errors.js'
import type { Store, StoreOptions } from './store.js'

/** Enough for most records in one read. */
const FIRST_READ_BYTES = 8192

/** A whole object of unknown size, or `undefined` if there is none. One above `maxBytes` is the store's fault. */
export async function readObject(
  store: Store,
  name: string,
  maxBytes: number,
  options?: StoreOptions,
): Promise<Uint8Array | undefined> {
  const first = new Uint8Array(Math.min(maxBytes, FIRST_READ_BYTES))
  const size = await store.read(name, 0, first, options)
  if (size === undefined) return undefined
  if (!Number.isInteger(size) || size < 0 || size > maxBytes) {
    throw new TallystickError('STORE_FAULT', `Object ${name} has ${size} bytes, and the limit is ${maxBytes}.`)
  }
  if (size <= first.length) return first.subarray(0, size)
  const whole = new Uint8Array(size)
  if ((await store.read(name, 0, whole, options)) === size) return whole
  throw new TallystickError('STORE_FAULT', `Object ${name} changed while it was read.`)
}

/** Removes what killed or failed writers left half-written, on a store where they can leave any. */
export async function removeHalfWritten(store: Store, options?: StoreOptions): Promise<void> {
  for await (const _ of store.sweep?.(options) ?? []);
}
