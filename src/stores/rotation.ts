/** How long a store that has worked is given for its new credentials to arrive. */
const GRACE_MS = 30_000
/** The longest wait between two attempts. A longer gap is a pause of this process, or a time without calls. */
const MAX_STEP_MS = 4000

/**
 * Tells a rotation of credentials from credentials that are wrong. The old key may be withdrawn before its file is
 * rewritten, and a new one may take a while to be known everywhere. The time is shared by all calls to a store, so
 * credentials that are gone for good are waited for only once.
 */
export class Rotation {
  #leftMs = 0
  #refusedAt: number | undefined

  noteSuccess(): void {
    this.#leftMs = GRACE_MS
    this.#refusedAt = undefined
  }

  /** Counts a refusal, and says whether it is worth waiting. Before the first success, it never is. */
  mayPass(): boolean {
    const now = performance.now()
    this.#leftMs -= Math.min(MAX_STEP_MS, now - (this.#refusedAt ?? now))
    this.#refusedAt = now
    return this.#leftMs > 0
  }
}
