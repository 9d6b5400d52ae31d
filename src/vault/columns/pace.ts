// Notices a store that holds up every write, since a write is done only when its slowest store is.
import type { TimedStore } from '../../stores/deadline.js'

export interface SlowStore {
  readonly location: string
  readonly bytesPerSecond: number
  /** What most of the other stores reach. */
  readonly usualBytesPerSecond: number
}

/** Less than this is no hardship, and tells little. */
const MIN_BUSY_MS = 10_000
const SLOWER_BY = 5

interface Tally {
  readonly location: string
  bytes: number
  /** The time for which at least one write was running. */
  busyMs: number
  running: number
  since: number
  isNamed: boolean
}

function rateOf({ bytes, busyMs }: Tally): number {
  return Math.round((1000 * bytes) / Math.max(1, busyMs))
}

export class Pace {
  readonly #tallies: Tally[] = []
  readonly #onSlowStore: (store: SlowStore) => void

  constructor(onSlowStore: (store: SlowStore) => void) {
    this.#onSlowStore = onSlowStore
  }

  /** The same store, with its writes timed. */
  watch(store: TimedStore): TimedStore {
    const tally = { location: store.location, bytes: 0, busyMs: 0, running: 0, since: 0, isNamed: false }
    this.#tallies.push(tally)
    const account = (change: number): void => {
      const now = performance.now()
      if (tally.running > 0) tally.busyMs += now - tally.since
      tally.since = now
      tally.running += change
    }
    return {
      ...store,
      write: async (name, data, options) => {
        account(1)
        await store.write(name, data, options).finally(() => account(-1))
        tally.bytes += data.length
        this.#judge(tally)
      },
    }
  }

  #judge(tally: Tally): void {
    // Writes that are still running have used time and shown no bytes for it, so it takes longer to be sure.
    if (tally.isNamed || tally.busyMs < (tally.running > 0 ? 6 : 1) * MIN_BUSY_MS) return
    // A repair writes to one store alone, which then has nothing to be compared with.
    const others = this.#tallies.filter((other) => other !== tally && other.bytes >= tally.bytes / 2)
    const usual = others.map(rateOf).sort((a, b) => a - b)[others.length >> 1] ?? 0
    if (usual < SLOWER_BY * rateOf(tally) || usual === 0) return
    tally.isNamed = true
    this.#onSlowStore({ location: tally.location, bytesPerSecond: rateOf(tally), usualBytesPerSecond: usual })
  }
}
