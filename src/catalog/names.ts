// Packs and folders' attributes are recorded like files, under names that no user can give. In the program such a name
// begins with half a surrogate pair, which a user's name may not hold. Stored, it begins with the byte 0xff, which no
// UTF-8 text holds, so it also sorts after every name of a user's.
import { view } from '../common/codec.js'

const HIDDEN = '\udfff'
const HIDDEN_BYTE = 0xff

export function hiddenName(text: string): string {
  return HIDDEN + text
}

export function isHidden(name: string): boolean {
  return name.startsWith(HIDDEN)
}

export function encodeName(name: string): Buffer {
  if (!isHidden(name)) return Buffer.from(name)
  return Buffer.concat([Uint8Array.of(HIDDEN_BYTE), Buffer.from(name.slice(1))])
}

export function decodeName(bytes: Uint8Array): string {
  return bytes[0] === HIDDEN_BYTE ? hiddenName(view(bytes).toString('utf8', 1)) : view(bytes).toString()
}

/** The stored names that begin with `prefix` are those from the first of these up to the second. */
export function rangeOf(prefix: string): [Buffer, Buffer] {
  const from = encodeName(prefix)
  return [from, Buffer.concat([from, Uint8Array.of(HIDDEN_BYTE)])]
}

/** The least stored name after this one. */
export function after(name: Uint8Array): Buffer {
  return Buffer.concat([name, Uint8Array.of(0)])
}
