import { randomBytes } from 'node:crypto'
import { appendFileSync, statSync, truncateSync } from 'node:fs'
import { codeOf } from '../common/errors.js'

const RESERVE_BYTES = 1 << 20
const STEP_BYTES = 64 << 10

/**
 * A file that holds disk space for the catalog. Even a read needs some, so on a full disk without it nothing would work,
 * not even the removal and the gc that make room.
 */
export class Reserve {
  readonly #path: string

  constructor(path: string) {
    this.#path = path
  }

  /** Brings it to its full size. False if the disk has no room for that. */
  fill(): boolean {
    try {
      const missing = RESERVE_BYTES - this.#size()
      // Random, since some file systems compress.
      if (missing > 0) appendFileSync(this.#path, randomBytes(missing), { mode: 0o600 })
      return true
    } catch (error) {
      return codeOf(error) !== 'ENOSPC' && codeOf(error) !== 'EDQUOT'
    }
  }

  /** Gives a little of it up, so that whatever else fills the disk cannot take it all. False if none is left. */
  release(): boolean {
    try {
      const size = this.#size()
      if (size > 0) truncateSync(this.#path, Math.max(0, size - STEP_BYTES))
      return size > 0
    } catch {
      return false
    }
  }

  #size(): number {
    return statSync(this.#path, { throwIfNoEntry: false })?.size ?? 0
  }
}
