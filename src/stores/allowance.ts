// How long a transfer may take. Every transfer of this process may be sharing one slow link, so the bytes that one has
// moved buy it time at its share of the slowest link that is served.

/** The slowest link that is waited for: 16 KB a second, for all transfers together. */
const FLOOR_BYTES_PER_MS = 16

let transfers = 0

/** Counts a transfer until the function that this gives is called. */
export function shareLink(): () => void {
  transfers++
  return () => void transfers--
}

/** How long some bytes may take on the link as it is shared now. */
export function timeFor(bytes: number): number {
  return (bytes * Math.max(1, transfers)) / FLOOR_BYTES_PER_MS
}

/** The time that one transfer has left. It is counted in steps, so a pause of this process uses up only one of them. */
export class Allowance {
  readonly #graceMs: number
  readonly #maxCreditBytes: number
  /** Bytes that were moved and have not bought time yet. Those of an upload may still be in a buffer. */
  #creditBytes = 0
  #lateMs = 0

  constructor(graceMs: number, maxCreditBytes: number) {
    this.#graceMs = graceMs
    this.#maxCreditBytes = maxCreditBytes
  }

  /** Whether the transfer kept up with the floor at the last step. */
  get isKeepingUp(): boolean {
    return this.#creditBytes > 0
  }

  moved(bytes: number): void {
    this.#creditBytes = Math.min(this.#maxCreditBytes, this.#creditBytes + bytes)
  }

  /** Lets time pass. False once the transfer is further behind the floor than its grace allows. */
  step(ms: number): boolean {
    const [owedMs, earnedMs] = [this.#lateMs + ms, timeFor(this.#creditBytes)]
    this.#creditBytes = earnedMs > owedMs ? this.#creditBytes * (1 - owedMs / earnedMs) : 0
    this.#lateMs = Math.max(0, owedMs - earnedMs)
    return this.#lateMs < this.#graceMs
  }
}
