// The files of a folder go to the vault in waves. Calls that begin in one turn of the event loop share a batch, so a
// wave is as much as one pack takes. While the vault works on two, the next is gathered.
import { setMaxListeners } from 'node:events'
import { Limiter } from '../common/async.js'
import { codeOf, throwIfAborted } from '../common/errors.js'
import { onAbort } from '../common/signals.js'
import type { CallOptions, Progress } from '../index.js'
import { JsonList } from './long-json.js'
import { EXIT, errorJson, type Session } from './session.js'

/** A vault packs the files below this size. */
export const SMALL_BYTES: number = 1 << 20
/** The limits of a pack, with a little room for those of its list of contents. */
const WAVE = { bytes: 16_000_000, items: 4096, contentsBytes: 1_000_000 }
const CONTENTS_ITEM_BYTES = 80
const WAVES_AT_ONCE = 2
/** Gathering makes no asynchronous calls, and must not hold up the waves that are under way. */
const TURN_MS = 4
/** Failures of one file, after which the others are still worth trying. */
const OWN_FAULTS = new Set(['NOT_FOUND', 'ALREADY_EXISTS', 'IO', 'DATA_LOST', 'LIMIT_EXCEEDED', 'INVALID_ARGUMENT'])

export interface Failure {
  readonly name: string
  readonly error: { readonly code: string; readonly message: string }
}

export interface Task {
  readonly name: string
  readonly size: number
  /** It is not held in memory and joins no batch. Such a task keeps the machine busy alone, so they take turns. */
  readonly streamed?: boolean
  readonly run: (options: CallOptions) => Promise<unknown>
}

class Wave {
  readonly tasks: Task[] = []
  readonly afterwards: (() => void)[] = []
  #bytes = 0
  #items = 0
  #contentsBytes = 0

  /** False if the wave is full. */
  take(task: Task): boolean {
    if (!task.streamed) {
      this.#bytes += task.size
      this.#items++
      this.#contentsBytes += Buffer.byteLength(task.name) + CONTENTS_ITEM_BYTES
    }
    if (this.#bytes > WAVE.bytes || this.#items > WAVE.items || this.#contentsBytes > WAVE.contentsBytes) return false
    if (this.tasks.length === 2 * WAVE.items) return false
    this.tasks.push(task)
    return true
  }
}

/** Runs a task for each file of a folder, in bounded memory and under one progress bar. */
export class Waves {
  readonly failures: JsonList<Failure>
  /** How many of the failures are of folders. */
  failedFolders = 0
  /** That of the worst failure. */
  exitCode: number = EXIT.fine
  readonly #session: Session
  readonly #goal: Omit<Progress, 'done'>
  /** Ends every task when the session is interrupted, or when a failure is not one file's own. */
  readonly #stop = new AbortController()
  readonly #streams = new Limiter(1)
  /** Each settles after the one before it, and none rejects. */
  readonly #running: Promise<void>[] = []
  #fatal: { readonly error: unknown } | undefined
  #wave = new Wave()
  #done = 0
  #turnEndsMs = 0

  constructor(session: Session, goal: Omit<Progress, 'done'>) {
    this.failures = new JsonList(session.json)
    this.#session = session
    this.#goal = goal
    setMaxListeners(0, this.#stop.signal)
  }

  /** Runs `gather`, which adds the tasks, and waits for them all. No task outlives it. */
  async run(gather: () => Promise<void>): Promise<void> {
    const { signal } = this.#session
    throwIfAborted(signal)
    const stopListening = onAbort(signal, () => this.#stop.abort(signal.reason))
    try {
      await gather()
      await this.#launch()
    } catch (error) {
      this.giveUp(error)
    }
    await this.#running.at(-1)
    stopListening()
    if (this.#fatal) throw this.#fatal.error
  }

  async add(task: Task): Promise<void> {
    while (!this.#wave.take(task)) await this.#launch()
  }

  /** Calls `then` once all the tasks so far have ended, unless the run is given up. */
  async after(then: () => void): Promise<void> {
    if (this.#wave.afterwards.push(then) === 2 * WAVE.items) await this.#launch()
  }

  /** To be awaited for each entry while gathering. */
  pause(): Promise<void> | undefined {
    throwIfAborted(this.#stop.signal)
    if (performance.now() < this.#turnEndsMs) return undefined
    return new Promise(setImmediate).then(() => {
      this.#turnEndsMs = performance.now() + TURN_MS
    })
  }

  /** Counts towards the goal. */
  advance(amount: number): void {
    const { total, unit } = this.#goal
    this.#done += amount
    if (this.#session.showsProgress)
      this.#session.progress({ done: Math.min(this.#done, total ?? Infinity), total, unit })
  }

  /** Says that one file or folder has failed. A failure that would befall the others too ends the run. */
  fail(name: string, cause: unknown): void {
    if (!OWN_FAULTS.has(codeOf(cause) ?? '')) return void this.giveUp(cause)
    const error = errorJson(cause)
    this.#session.note(`error: ${error.message}`)
    this.failures.push({ name, error })
    if (name.endsWith('/')) this.failedFolders++
    this.exitCode = Math.max(this.exitCode, error.code === 'DATA_LOST' ? EXIT.lost : EXIT.failure)
  }

  /** Ends the run with this error. */
  giveUp(error: unknown): void {
    this.#fatal ??= { error }
    this.#stop.abort()
  }

  async #launch(): Promise<void> {
    const { tasks, afterwards } = this.#wave
    this.#wave = new Wave()
    if (this.#running.length === WAVES_AT_ONCE) await this.#running.shift()
    const ended = Promise.all([this.#running.at(-1), ...tasks.splice(0).map((task) => this.#start(task))])
    this.#running.push(
      ended.then(() => {
        if (!this.#fatal) for (const then of afterwards) then()
      }),
    )
    // The batch forms in this turn, and the next wave must not fall into it.
    await new Promise(setImmediate)
  }

  async #start({ name, size, streamed, run }: Task): Promise<void> {
    const { signal } = this.#stop
    let counted = 0
    const onProgress = ({ done }: Progress): void => {
      this.advance(done - counted)
      counted = done
    }
    try {
      if (streamed)
        await this.#streams.run(async () => {
          throwIfAborted(signal)
          await run({ signal, onProgress })
        })
      else await run({ signal })
      this.advance(this.#goal.unit === 'files' ? 1 : Math.max(0, size - counted))
    } catch (error) {
      this.fail(name, error)
    }
  }
}
