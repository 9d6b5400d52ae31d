import { Limiter } from '../common/async.js'
import { at } from '../common/check.js'
import { TallystickError } from '../common/errors.js'
import { addon } from './addon.js'
import { native } from './level.js'

/** The bytes of one job, over all its shards. Copying them holds the event loop for well under a millisecond. */
const JOB_BYTES = 2 ** 20
/** Half of libuv's threads, which leaves the rest to file I/O. */
const jobs = new Limiter(2)
const spareBuffers: Uint8Array[] = []
const check = addon.shardChecker()

/** The same memory, without whatever a subclass or an own property has overridden. */
function plainView(bytes: Uint8Array): Uint8Array {
  const real = <K extends keyof Uint8Array>(key: K): Uint8Array[K] => Reflect.get(Uint8Array.prototype, key, bytes)
  return real('length') === 0 ? new Uint8Array() : new Uint8Array(real('buffer'), real('byteOffset'), real('length'))
}

/**
 * Fills the shards that `wanted` marks, on another thread. JavaScript can detach or shrink a buffer at any moment, so
 * that thread only ever sees copies, a bounded strip at a time.
 */
export async function fillInBackground(
  shards: Uint8Array[],
  data: number,
  points: Uint8Array,
  wanted: Uint8Array,
): Promise<void> {
  native(() => check(data, points, wanted, ...shards))
  const views = shards.map(plainView)
  const sources = views.filter((_, index) => !wanted[index]).slice(0, data)
  const targets = views.filter((_, index) => wanted[index])
  if (targets.length === 0) return
  const { length } = at(views, 0)
  const count = sources.length + targets.length
  const stripBytes = Math.floor(JOB_BYTES / count / 128) * 128

  const checkIntact = (): void => {
    const index = views.findIndex((view) => view.length !== length)
    if (index < 0) return
    throw new TallystickError('INVALID_ARGUMENT', `shards[${index}] was transferred or shrunk while it was in use.`)
  }

  const fillStrip = async (start: number, buffer: Uint8Array): Promise<void> => {
    const bytes = Math.min(stripBytes, length - start)
    checkIntact()
    for (const [index, source] of sources.entries()) buffer.set(source.subarray(start, start + bytes), index * bytes)
    await addon.fillPacked(buffer.subarray(0, count * bytes), data, points, wanted)
    checkIntact()
    const results = buffer.subarray(data * bytes)
    for (const [index, target] of targets.entries())
      target.set(results.subarray(index * bytes, (index + 1) * bytes), start)
  }

  let next = 0
  const work = async (): Promise<void> => {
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
  for (const result of await Promise.allSettled([work(), work()])) if (result.status === 'rejected') throw result.reason
}
