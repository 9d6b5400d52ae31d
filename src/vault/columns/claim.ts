import { messageOf, TallystickError } from '../../common/errors.js'
import { throwIfLocal } from '../../common/local-trouble.js'
import { printable } from '../../common/text.js'
import { MARKER, type Store } from '../../stores/store.js'
import type { Identity } from '../format/marker.js'

/** The error for a place that may not be given a marker. */
export function cannotClaim(location: string, identity: Identity): TallystickError {
  const store = `The store ${printable(location)}`
  if (identity.state === 'unreachable') {
    return new TallystickError('STORE_UNREACHABLE', `${store} cannot be reached: ${identity.detail}`)
  }
  const reason = identity.state === 'online' ? `it is already column ${identity.marker.column}` : identity.detail
  return new TallystickError(
    'ALREADY_EXISTS',
    `${store} is in use: ${reason}. Choose another place, or empty that one.`,
  )
}

export async function writeMarker(store: Store, marker: Uint8Array): Promise<void> {
  try {
    await store.write(MARKER, marker)
  } catch (cause) {
    throwIfLocal(cause)
    const code = cause instanceof TallystickError ? cause.code : 'STORE_UNREACHABLE'
    throw new TallystickError(code, `The store ${printable(store.location)} cannot be written: ${messageOf(cause)}`, {
      cause,
    })
  }
}
