/**
 * Reuses large buffers within one operation. A buffer whose store call failed must not be given back: the store may
 * still be reading or filling it.
 */
export class BufferPool {
  readonly #capacity: number
  readonly #free: ArrayBufferLike[] = []

  constructor(capacity: number) {
    this.#capacity = capacity
  }

  /** Its content is whatever the last user left. */
  take(bytes: number): Uint8Array {
    const reused = this.#free.pop()
    if (reused) return new Uint8Array(reused, 0, bytes)
    // Small files never pay for a whole buffer.
    return new Uint8Array(new ArrayBuffer(bytes > this.#capacity / 4 ? this.#capacity : bytes), 0, bytes)
  }

  clear(): void {
    this.#free.length = 0
  }

  give({ buffer }: Uint8Array): void {
    if (buffer.byteLength === this.#capacity) this.#free.push(buffer)
  }
}

/** A pool for each size. The many reads and writes of one long call share them, which spares V8 a full collection for each. */
export class BufferPools {
  readonly #pools = new Map<number, BufferPool>()

  of(capacity: number): BufferPool {
    const pool = this.#pools.get(capacity) ?? new BufferPool(capacity)
    this.#pools.set(capacity, pool)
    return pool
  }
}
