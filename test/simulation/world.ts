import { setImmediate } from 'node:timers'
import { seeded } from '../support/random.js'
import { clock } from './clock.js'

/** What a call throws, before it has had any effect, to say that it hangs. */
export const HANGS = Symbol('hangs')

/** Numbers below a bound, drawn many at a time. */
function numbers(seed) {
  const random = seeded(seed)
  let drawn = new Uint32Array()
  let used = 0
  return (bound) => {
    if (used === drawn.length) [drawn, used] = [new Uint32Array(random.bytes(4096).buffer), 0]
    return drawn[used++] % bound
  }
}

/**
 * Everything that the code under test waits for takes a turn here, one at a time and in an order that the seed picks.
 * That makes a run repeatable, and lets the process die between any two turns.
 */
class World {
  /** Stands in for the system's randomness. */
  entropy = seeded('entropy')
  /** Names the running process. Every earlier one has ended. */
  process = 0
  dead = false
  /** Steps so far that changed what a crash would leave. */
  writes = 0
  #order = numbers('order')
  #waiting = []
  #hung = []
  #stalled = []
  #callsToStall = Infinity
  #sleepers = 0
  #running
  #crash

  reset(seed) {
    this.entropy = seeded(`entropy ${seed}`)
    this.#order = numbers(`order ${seed}`)
    this.restart()
  }

  restart() {
    this.process++
    this.dead = false
    this.#hung = []
    this.#stalled = []
    this.#callsToStall = Infinity
    this.#sleepers = 0
    this.#crash = undefined
  }

  /** Lets `writes` more writes happen, then calls `onCrash` and fails everything that follows. */
  crashAfter(writes, onCrash) {
    this.#crash = { at: this.writes + writes, onCrash }
  }

  /** Crashes now, if a crash is still to come. */
  crash() {
    const crash = this.#crash
    if (!crash) return
    this.#crash = undefined
    this.dead = true
    crash.onCrash()
  }

  turn(task, isWrite = false) {
    return new Promise((resolve, reject) => {
      const take = async () => {
        if (isWrite && this.writes++ === this.#crash?.at) this.crash()
        try {
          resolve(await task())
        } catch (error) {
          if (error === HANGS) this.#hung.push(take)
          else reject(error)
        }
      }
      this.#waiting.push(take)
      this.#running ??= this.#run()
    })
  }

  /** A turn that has an effect outside the process, which a dead one cannot have. */
  call(task, isWrite) {
    if (this.#callsToStall-- === 0) {
      return new Promise((resolve) => this.#stalled.push(resolve)).then(() => this.call(task, isWrite))
    }
    return this.turn(() => (this.dead ? Promise.reject(new Error('The process is dead.')) : task()), isWrite)
  }

  /** Lets that many calls through, and holds the next until `resume`. No timer fires for it, as in a paused process. */
  stallAfter(calls) {
    this.#callsToStall = calls
  }

  /** Lets the stalled call and the hung ones go on, however long ago their callers gave up on them. */
  resume() {
    for (const release of this.#stalled.splice(0)) release()
    this.#waiting.push(...this.#hung.splice(0))
    this.#running ??= this.#run()
  }

  /** Takes time only while a call hangs. Otherwise whatever the sleeper waits for needs nothing but turns. */
  async sleep(ms) {
    if (this.#hung.length === 0) return this.turn(() => {})
    this.#sleepers++
    await new Promise((resolve) => setTimeout(resolve, ms))
    this.#sleepers--
  }

  async idle() {
    await this.#running
  }

  async #run() {
    for (;;) {
      // A tick would be cheaper, but a stream's own ticks must all have run before the next turn is chosen.
      await new Promise(setImmediate)
      if (this.#waiting.length === 0) {
        // Time passes only when nothing else can happen, so a store that answers is never late.
        if (this.#hung.length + this.#sleepers > 0 && clock.fireNext()) continue
        break
      }
      // Mostly the newest, so that one store or one call can get far ahead of the others.
      const { length } = this.#waiting
      const index = length === 1 || this.#order(2) === 0 ? length - 1 : this.#order(length)
      await this.#waiting.splice(index, 1)[0]()
    }
    this.#running = undefined
  }
}

export const world = new World()
