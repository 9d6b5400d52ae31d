import { createCipheriv, createHash } from 'node:crypto'

/** A seeded source of test data. */
export function seeded(seed) {
  const stream = createCipheriv('aes-256-ctr', createHash('sha256').update(String(seed)).digest(), Buffer.alloc(16))
  const bytes = (length) => new Uint8Array(stream.update(Buffer.alloc(length)))
  const int = (bound) => Buffer.from(bytes(6)).readUIntLE(0, 6) % bound
  const shuffle = (items) => {
    const result = [...items]
    for (let i = result.length - 1; i > 0; i--) {
      const j = int(i + 1)
      ;[result[i], result[j]] = [result[j], result[i]]
    }
    return result
  }
  return { bytes, int, shuffle, pick: (items) => items[int(items.length)] }
}
