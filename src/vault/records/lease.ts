import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Named, NameState } from '../../catalog/entries.js'
import { LEASE_MS } from '../../catalog/leases.js'
import type { FileState } from '../../catalog/records.js'
import { ignore } from '../../common/async.js'
import { codeOf, TallystickError, throwIfAborted } from '../../common/errors.js'
import { ID_BYTES } from '../../stores/vault-objects.js'
import type { Records } from './revisions.js'

const MAX_QUEUE_MS = 600_000

/** Keeps this process's claim on some files alive until it is ended. */
export class Lease {
  /** Random, 128 bits. A writer's is also its write's id, from which the write's keys derive. */
  readonly id: string = randomBytes(ID_BYTES).toString('hex')
  readonly #context: Records
  readonly #timer: NodeJS.Timeout
  #ended = false

  constructor(context: Records) {
    this.#context = context
    this.#timer = setInterval(() => context.catalog.leases.renew(this.id).catch(ignore), LEASE_MS / 6).unref()
  }

  /** The files' states, safe from gc. If the catalog's disk is full or read-only, they are read unprotected. */
  async pin(files: readonly string[]): Promise<FileState[]> {
    const { catalog } = this.#context
    try {
      return await catalog.leases.pin(this.id, files)
    } catch (error) {
      if (codeOf(error) !== 'CATALOG_UNAVAILABLE') throw error
      return (await Promise.all(files.map((file) => catalog.file(file)))).flatMap((state) => state ?? [])
    }
  }

  /** `pin` for the packs that `choose` picks, given the states of some names. Gives those states, and the packs'. */
  async pinPacks(
    files: readonly Named[],
    choose: (states: NameState[]) => string[],
  ): Promise<[NameState[], FileState[]]> {
    const { catalog } = this.#context
    try {
      return await catalog.leases.pinPacks(this.id, files, choose)
    } catch (error) {
      if (codeOf(error) !== 'CATALOG_UNAVAILABLE') throw error
      const states = await catalog.named(files)
      return [states, await catalog.files([...new Set(choose(states))])]
    }
  }

  /** Waits for the writers that came earlier, and gives the file's state. */
  async lock(file: string, signal: AbortSignal | undefined): Promise<FileState | undefined> {
    // The waits are added up, since a clock would also count the time for which this process was suspended.
    for (let waitedMs = 0; ; ) {
      throwIfAborted(signal)
      const turn = await this.#context.catalog.leases.queue(this.id, file)
      if (turn) return turn.state
      if (waitedMs > MAX_QUEUE_MS) {
        throw new TallystickError('CONFLICT', 'Other writers have held this file for ten minutes. Try again later.')
      }
      const waitMs = Math.min(250, 2 + waitedMs / 10)
      await sleep(waitMs)
      waitedMs += waitMs
    }
  }

  /** Throws if the lease has lapsed, in which case gc may have removed what looks like lost data. */
  async confirm(): Promise<void> {
    if (await this.#context.catalog.leases.renew(this.id).catch(() => true)) return
    throw new TallystickError('CONFLICT', 'This call stalled for so long that gc no longer spared its data. Try again.')
  }

  /** Stops renewing. Whatever is left in the catalog lapses by itself. */
  drop(): void {
    this.#ended = true
    clearInterval(this.#timer)
  }

  async end(): Promise<void> {
    if (this.#ended) return
    this.drop()
    await this.#context.catalog.leases.release(this.id).catch(ignore)
  }
}

export async function withLease<T>(context: Records, work: (lease: Lease) => Promise<T>): Promise<T> {
  const lease = new Lease(context)
  try {
    return await work(lease)
  } finally {
    await lease.end()
  }
}
