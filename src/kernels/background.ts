// JavaScript can detach or shrink a buffer at any moment, so no other thread may touch a user's shards while it runs.
// There are two ways round that: short synchronous steps on all cores, and jobs on copies.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { Limiter } from '../common/async.js'
import { at } from '../common/check.js'
import { TallystickError } from '../common/errors.js'
import { addon } from './addon.js'
import { native } from './level.js'

/** With more shards to fill than this, copying them takes less of the event loop's time than a share of the work. */
const MAX_TARGETS_IN_PLACE = 8
/** The bytes of one job, over all its shards. Copying them holds the event loop for well under a millisecond. */
const JOB_BYTES = 2 ** 20
/** Half of libuv's threads, which leaves the rest to file I/O. */
const jobs = new Limiter(2)
/** One step in each turn of the event loop, however many calls are under way. */
const steps = new Limiter(1)
const spareBuffers: Uint8Array[] = []
const check = addon.shardChecker()
const advance = addon.shardAdvancer()

/** Checked shards of one length, of which those that `wanted` marks are filled from the first `data` of the others. */
interface Work {
  readonly shards: readonly Uint8Array[]
  readonly length: number
  readonly data: number
  readonly points: Uint8Array
  readonly wanted: Uint8Array
}

/** The same memory, without whatever a subclass or an own property has overridden. */
function plainView(bytes: Uint8Array): Uint8Array {
  const real = <K extends keyof Uint8Array>(key: K): Uint8Array[K] => Reflect.get(Uint8Array.prototype, key, bytes)
  return real('length') === 0 ? new Uint8Array() : new Uint8Array(real('buffer'), real('byteOffset'), real('length'))
}

function checkIntact({ shards, length }: Work): void {
  const index = shards.findIndex((shard) => shard.length !== length)
  if (index < 0) return
  throw new TallystickError('INVALID_ARGUMENT', `shards[${index}] was transferred or shrunk while it was in use.`)
}

async function fillInSteps(work: Work): Promise<void> {
  const { shards, length, data, points, wanted } = work
  for (let done = 0; done < length; ) {
    done = await steps.run(async () => {
      await nextTurn()
      checkIntact(work)
      return native(() => advance(done, data, points, wanted, ...shards))
    })
  }
}

async function fillThroughCopies(work: Work): Promise<void> {
  const { shards, length, data, points, wanted } = work
  const sources = shards.filter((_, index) => !wanted[index]).slice(0, data)
  const targets = shards.filter((_, index) => wanted[index])
  const count = sources.length + targets.length
  const stripBytes = Math.floor(JOB_BYTES / count / 128) * 128

  const fillStrip = async (start: number, buffer: Uint8Array): Promise<void> => {
    const bytes = Math.min(stripBytes, length - start)
    checkIntact(work)
    for (const [index, source] of sources.entries()) buffer.set(source.subarray(start, start + bytes), index * bytes)
    await addon.fillPacked(buffer.subarray(0, count * bytes), data, points, wanted)
    checkIntact(work)
    const results = buffer.subarray(data * bytes)
    for (const [index, target] of targets.entries())
      target.set(results.subarray(index * bytes, (index + 1) * bytes), start)
  }

  let next = 0
  const fillStrips = async (): Promise<void> => {
    while (next < length) {
      const start = next
      next += stripBytes
      await jobs.run(async () => {
        const buffer = spareBuffers.pop() ?? new Uint8Array(JOB_BYTES)
        await fillStrip(start, buffer).finally(() => spareBuffers.push(buffer))
      })
    }
  }
  // One strip is copied while the other is computed. Both end before the call does, so that nothing is written later.
  const results = await Promise.allSettled([fillStrips(), fillStrips()])
  for (const result of results) if (result.status === 'rejected') throw result.reason
}

/** Fills the shards that `wanted` marks, while the event loop goes on turning. */
export async function fillInBackground(
  given: Uint8Array[],
  data: number,
  points: Uint8Array,
  wanted: Uint8Array,
): Promise<void> {
  native(() => check(data, points, wanted, ...given))
  const shards = given.map(plainView)
  const targets = wanted.filter(Boolean).length
  if (targets === 0) return
  const fill = targets <= MAX_TARGETS_IN_PLACE ? fillInSteps : fillThroughCopies
  await fill({ shards, length: at(shards, 0).length, data, points, wanted })
}
