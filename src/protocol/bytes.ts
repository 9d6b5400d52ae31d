/** A view of item `index`, in bytes that hold items of `size` bytes. */
export function part(bytes: Uint8Array, index: number, size: number): Uint8Array {
  return bytes.subarray(index * size, (index + 1) * size)
}

/** Views of each `size` bytes. */
export function split(bytes: Uint8Array, size: number): Uint8Array[] {
  return Array.from({ length: bytes.length / size }, (_, index) => part(bytes, index, size))
}

/** The parts in memory of their own. `Buffer.concat` would put short ones in a pool that the whole process shares. */
export function join(parts: readonly Uint8Array[]): Uint8Array {
  const joined = new Uint8Array(parts.reduce((sum, { length }) => sum + length, 0))
  let offset = 0
  for (const bytes of parts) {
    joined.set(bytes, offset)
    offset += bytes.length
  }
  return joined
}

/** `first`, `first + 1` and so on, below `end`. */
export function range(first: number, end: number): number[] {
  return Array.from({ length: end - first }, (_, index) => first + index)
}
