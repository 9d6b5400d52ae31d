import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest'
import { withDeadline } from '../../src/stores/deadline.js'
import { Busy } from '../../src/stores/retry.js'
import { Pace } from '../../src/vault/columns/pace.js'

const MIB = 1 << 20
const SEGMENT = new Uint8Array(4 * MIB)
const never = () => new Promise(() => {})
const after = (ms) => new Promise((resolve) => setTimeout(resolve, ms))

beforeEach(() => vi.useFakeTimers({ toFake: ['setTimeout', 'setInterval', 'clearInterval', 'performance'] }))
afterEach(() => vi.useRealTimers())

/** Each call's second of ending, and its error's message if it failed. */
async function outcomes(calls, seconds) {
  const started = performance.now()
  const ended = calls.map(() => 'running')
  const end = (index, error) => {
    ended[index] = { second: Math.round((performance.now() - started) / 1000), error: error?.message }
  }
  for (const [index, call] of calls.entries())
    call.then(
      () => end(index),
      (error) => end(index, error),
    )
  await vi.advanceTimersByTimeAsync(1000 * seconds)
  return ended
}

/** A store that moves bytes at a rate, after a buffer has swallowed the first of each upload. Its marker is prompt. */
function storeAt(bytesPerSecond, { bufferBytes = 0, location = 'store' } = {}) {
  const move = async (bytes, hidden, { onMoved, signal }) => {
    onMoved(Math.min(bytes, hidden))
    for (let done = 0; done < bytes && !signal.aborted; done += bytesPerSecond) {
      await after(1000)
      if (done + hidden < bytes) onMoved(bytesPerSecond)
    }
  }
  return {
    location,
    reportsProgress: true,
    write: (_, data, options) => move(data.length, bufferBytes, options),
    read: (name, _, into, options) => (name === 'marker' ? Promise.resolve(1) : move(into.length, 0, options)),
  }
}

describe('by default', () => {
  test.each([0, 4 * MIB])(
    '18 uploads share 1 Mbit/s to the end, with %i bytes of each in buffers',
    async (bufferBytes) => {
      const stores = Array.from({ length: 6 }, () => withDeadline(storeAt(7000, { bufferBytes })))
      const calls = stores.flatMap((store) => [0, 1, 2].map(() => store.write('a', SEGMENT)))
      expect(await outcomes(calls, 700)).toEqual(Array(18).fill({ second: 600 }))
    },
  )

  test('a slow download finishes, and a trickle is given up', async () => {
    const reads = [20_000, 100].map((rate) => withDeadline(storeAt(rate)).read('a', 0, SEGMENT))
    expect(await outcomes(reads, 300)).toEqual([{ second: 210 }, { second: 61, error: expect.stringMatching(/16 KB/) }])
  })

  test('an upload that is never answered is given up, although the store shows its marker', async () => {
    const store = withDeadline({ ...storeAt(1), reportsProgress: false, write: never })
    expect(await outcomes([store.write('a', SEGMENT)], 400)).toMatchObject([
      { second: 323, error: expect.stringMatching(/16 KB/) },
    ])
  })

  test('a store that answers nothing is given up in a minute, whatever it was sent', async () => {
    const store = withDeadline({ location: 'hung', write: never, read: never })
    const calls = [store.write('a', SEGMENT), store.read('b', 0, new Uint8Array(1))]
    expect(await outcomes(calls, 100)).toEqual(Array(2).fill({ second: 60, error: 'No answer in 60000 ms.' }))
  })

  test('a call that is queued behind a slow upload waits its turn', async () => {
    const slow = storeAt(20_000)
    let uploading: Promise<void>
    const write = (...call) => {
      uploading = slow.write(...call)
      return uploading
    }
    const store = withDeadline({ ...slow, write, delete: () => uploading })
    expect(await outcomes([store.write('a', SEGMENT), store.delete('b')], 300)).toEqual(Array(2).fill({ second: 210 }))
  })

  test('a store that keeps asking for patience is waited for once, and its reason is given', async () => {
    const read = (_name, _offset, _into, { onDelay }) => never(onDelay(new Busy('It is busy.')))
    const store = withDeadline({ location: 'busy', read })
    for (const isWaitedFor of [true, false]) {
      const call = store.read('marker', 0, new Uint8Array())
      expect(store.isOccupied()).toBe(isWaitedFor)
      expect(await outcomes([call], 61)).toMatchObject([{ second: 60, error: expect.stringContaining('It is busy.') }])
    }
  })
})

test('a timeout that is given bounds a call that moves', async () => {
  const call = withDeadline(storeAt(MIB), 2500).write('a', SEGMENT)
  expect(await outcomes([call], 5)).toEqual([{ second: 3, error: 'No answer in 2500 ms.' }])
})

test.each([
  [[100_000, 4 * MIB, 4 * MIB], ['0']],
  [[100_000, 100_000, 150_000], []],
  [[MIB, 8 * MIB, 8 * MIB], []],
])('of stores that take %j bytes a second, those named as slow are %j', async (rates, named) => {
  const slow = []
  const pace = new Pace(({ location }) => slow.push(location))
  const stores = rates.map((rate, index) => pace.watch(withDeadline(storeAt(rate, { location: `${index}` }))))
  for (const _ of [0, 1])
    await outcomes(
      stores.map((store) => store.write('a', SEGMENT)),
      50,
    )
  expect(slow).toEqual(named)
})
