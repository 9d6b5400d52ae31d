import { setImmediate } from 'node:timers'
import { seeded } from '../support/random.js'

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
      this.#waiting.push(async () => {
        if (isWrite && this.writes++ === this.#crash?.at) this.crash()
        try {
          resolve(await task())
        } catch (error) {
          reject(error)
        }
      })
      this.#running ??= this.#run()
    })
  }

  /** A turn that has an effect outside the process, which a dead one cannot have. */
  call(task, isWrite) {
    return this.turn(() => (this.dead ? Promise.reject(new Error('The process is dead.')) : task()), isWrite)
  }

  async idle() {
    await this.#running
  }

  async #run() {
    for (;;) {
      // A tick comes once every promise has run as far as it can, and is much cheaper than a turn of the event loop.
      await new Promise(process.nextTick)
      if (this.#waiting.length === 0) await new Promise(setImmediate)
      if (this.#waiting.length === 0) break
      // Mostly the newest, so that one store or one call can get far ahead of the others.
      const { length } = this.#waiting
      const index = length === 1 || this.#order(2) === 0 ? length - 1 : this.#order(length)
      await this.#waiting.splice(index, 1)[0]()
    }
    this.#running = undefined
  }
}

export const world = new World()
