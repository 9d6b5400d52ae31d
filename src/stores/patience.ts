// Decides when the calls to one store have taken too long.
import { afterRunningFor } from '../common/async.js'
import { Allowance, shareLink } from './allowance.js'

export const DEFAULT_TIMEOUT_MS = 60_000
const STEP_MS = 1000
/** A store that has been silent for this long, while buffers may hide its progress, is asked whether it is there. */
const PROBE_MS = 20_000
/** What has arrived buys a download little time, since nothing can be hidden in a buffer at our end. */
const MAX_DOWNLOAD_CREDIT_BYTES = 256 << 10
/** Smaller transfers take no share of the link worth counting. */
const SHARING_BYTES = 16 << 10

export interface Transfer {
  readonly bytes: number
  readonly isUpload?: boolean
}

/** One call, for as long as it runs. */
export interface Running {
  /** No bytes at all still show that the store is there. */
  moved(bytes: number): void
  end(succeeded: boolean): void
}

export interface Patience {
  /** `giveUp` gets the reason. */
  begin(transfer: Transfer, giveUp: (reason: string) => void): Running
  /** Whether a transfer is under way that a further call may have to queue behind. */
  isTransferring(): boolean
}

/** Gives every call the same time, whatever it moves. */
export function fixedPatience(timeoutMs: number): Patience {
  return {
    begin(_, giveUp) {
      const stop = afterRunningFor(timeoutMs, () => giveUp(`No answer in ${timeoutMs} ms.`))
      return { moved() {}, end: stop }
    },
    isTransferring: () => false,
  }
}

interface Call {
  readonly number: number
  readonly isLarge: boolean
  readonly allowance: Allowance
  readonly giveUp: (reason: string) => void
  hasMoved: boolean
  silentMs: number
}

/** Waits for a call while the store shows signs of life, and the call keeps up with the slowest link that is served. */
export class ProgressPatience implements Patience {
  readonly #reportsProgress: boolean
  readonly #probe: () => void
  /** In the order in which they began. */
  readonly #calls = new Set<Call>()
  #timer: NodeJS.Timeout | undefined
  #count = 0
  /** The earliest call that has succeeded since the last step. */
  #succeeded = Infinity
  #isAlive = false
  #quietMs = 0

  /** `probe` makes a small call through this patience. A store that reports no progress gets all its credit at once. */
  constructor(reportsProgress: boolean, probe: () => void) {
    this.#reportsProgress = reportsProgress
    this.#probe = probe
  }

  begin({ bytes, isUpload }: Transfer, giveUp: (reason: string) => void): Running {
    const isHidden = isUpload || !this.#reportsProgress
    const allowance = new Allowance(DEFAULT_TIMEOUT_MS, isHidden ? bytes : MAX_DOWNLOAD_CREDIT_BYTES)
    if (!this.#reportsProgress) allowance.moved(bytes)
    const isLarge = bytes >= SHARING_BYTES
    const call = { number: this.#count++, isLarge, allowance, giveUp, hasMoved: false, silentMs: 0 }
    const unshare = isLarge ? shareLink() : undefined
    this.#calls.add(call)
    this.#timer ??= setInterval(() => this.#step(), STEP_MS)
    return {
      moved: (count) => {
        allowance.moved(count)
        call.hasMoved ||= count > 0
        this.#isAlive = true
      },
      end: (succeeded) => {
        this.#calls.delete(call)
        unshare?.()
        if (succeeded) this.#succeeded = Math.min(this.#succeeded, call.number)
        this.#isAlive ||= succeeded
        if (this.#calls.size > 0) return
        clearInterval(this.#timer)
        this.#timer = undefined
        this.#quietMs = 0
      },
    }
  }

  isTransferring(): boolean {
    return [...this.#calls].some(({ isLarge, allowance }) => isLarge && allowance.isKeepingUp)
  }

  #step(): void {
    const [isAlive, succeeded] = [this.#isAlive, this.#succeeded]
    this.#isAlive = false
    this.#succeeded = Infinity
    this.#quietMs = isAlive ? 0 : this.#quietMs + STEP_MS
    // A call may be queued behind earlier ones, so its time stands still while they get on. They cannot for ever.
    let isQueued = false
    for (const call of [...this.#calls]) {
      call.silentMs = isAlive ? 0 : call.silentMs + STEP_MS
      const hasTime: boolean = isQueued || succeeded < call.number || call.allowance.step(STEP_MS)
      isQueued ||= call.isLarge && call.allowance.isKeepingUp
      if (call.silentMs >= DEFAULT_TIMEOUT_MS || (!hasTime && !call.hasMoved && !call.isLarge)) {
        call.giveUp(`No answer in ${DEFAULT_TIMEOUT_MS} ms.`)
      } else if (!hasTime)
        call.giveUp('It moves less than 16 KB a second. To wait for it anyway, give a long --timeout.')
    }
    if (this.#quietMs === PROBE_MS && [...this.#calls].some(({ isLarge }) => isLarge)) this.#probe()
  }
}
