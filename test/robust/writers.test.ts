import { describe, expect, test } from 'vitest'
import { objectsOf } from '../../src/robust/head-format.js'
import { RobustFile } from '../../src/robust/index.js'
import { seeded } from '../support/random.js'
import { BLOCK, KEY, OpenStore, outage, SMALL, same, secretsOf, spliced } from './support.js'

const random = seeded('robust writers')
const TINY = { ...SMALL, samples: 16, sigma: 0.5, spanBlocks: 64 }

async function expectTidy(store) {
  expect(new Set([...store.names('data'), ...store.names('parity')])).toEqual(objectsOf((await secretsOf(store)).head))
  expect([store.names('heads').length, store.names('claims').length]).toEqual([3, 0])
}

/** Stops the first call that matches, until `resume`. */
function hold(store, matches) {
  let resume = () => {}
  const resumed = new Promise((resolve) => (resume = resolve))
  const reached = new Promise((resolve) => {
    store.before = (call) => {
      if (!matches(call)) return undefined
      // A process that is stopped does not renew its claim either.
      store.before = ({ kind, name }) => (kind === 'write' && name.includes('claims') ? resumed : undefined)
      resolve()
      return resumed
    }
  })
  return { reached, resume }
}

const another = (store) => Object.assign(new OpenStore(), { objects: store.objects })

/** Another writer's view of the store, in which reading a claim takes `ms`. */
function withSlowClaims(store, ms) {
  const before = ({ kind, name }) =>
    kind === 'read' && name.includes('claims') && new Promise((resolve) => setTimeout(resolve, ms))
  return Object.assign(another(store), { before })
}

describe('a writer that dies at any call', () => {
  const data = random.bytes(66 * BLOCK + 5)
  const patch = random.bytes(BLOCK + 9)

  test.each([
    ['update', (file) => file.update(63 * BLOCK, patch), spliced(data, 63 * BLOCK, patch.length, patch)],
    ['cut', (file) => file.cut(9, 60 * BLOCK), spliced(data, 9, 60 * BLOCK)],
    ['reshuffle', (file) => file.reshuffle(), data],
    ['repair', (file) => file.repair(), data],
    ['put', (_, store) => RobustFile.put(store, KEY, patch, { overwrite: true }), patch],
  ])('leaves the old file or the new, and the next one tidies up: %s', async (_, change, changed) => {
    const whole = new OpenStore()
    const { state } = await RobustFile.put(whole, KEY, data, TINY)
    const seen = new Set()
    for (let calls = 0, finished = false; !finished; calls++) {
      const store = whole.fork()
      const file = await RobustFile.open(store, KEY)
      let left = calls
      store.before = ({ kind }) =>
        (left <= 0 || (kind !== 'read' && kind !== 'list' && --left <= 0)) && Promise.reject(outage())
      const acknowledged = await change(file, store).then(Boolean, () => false)
      finished = left > 0
      store.before = undefined
      const next = await RobustFile.open(store, KEY, { state })
      const found = await next.read()
      expect(same(found, changed) || (!acknowledged && same(found, data)), `after ${calls} writes`).toBe(true)
      seen.add(same(found, changed) && acknowledged)
      await next.append(Uint8Array.of(1))
      expect((await next.audit({ full: true })).ok).toBe(true)
      await expectTidy(store)
    }
    expect(seen.size).toBe(2)
  })
})

test('an edit that is tried again after a failure uses no name, and so no key, twice', async () => {
  const store = new OpenStore()
  const file = await RobustFile.put(store, KEY, random.bytes(9 * BLOCK))
  const old = new Map(store.objects)
  const names = []
  for (const byte of [1, 2]) {
    store.objects = new Map(old)
    store.before = ({ kind, name }) => kind === 'write' && name.includes('heads') && Promise.reject(outage())
    const calls = await store.watch(() =>
      expect(file.update(0, Uint8Array.of(byte))).rejects.toThrow('whole or not at all'),
    )
    names.push(...calls.filter(({ kind }) => kind === 'write').map(({ name }) => name))
  }
  expect([names.length, new Set(names).size]).toEqual([6, 6])
})

test('a head that was only partly written may also be damaged', async () => {
  const [store, data] = [new OpenStore(), random.bytes(9000)]
  const file = await RobustFile.put(store, KEY, data)
  store.before = ({ kind, name }) => kind === 'write' && /heads.*[12]$/.test(name) && Promise.reject(outage())
  await expect(file.append(data)).rejects.toThrow()
  store.objects.get(store.names('heads').at(-1))[30] ^= 1
  expect(same(await file.read(), data)).toBe(true)
})

test('an interrupted or failing source changes nothing and leaves nothing', async () => {
  const [store, data] = [new OpenStore(), random.bytes(9000)]
  const file = await RobustFile.put(store, KEY, data, TINY)
  const controller = new AbortController()
  async function* source(stop) {
    yield new Uint8Array(100 * BLOCK)
    stop()
    yield data
  }
  const interrupted = file.append(
    source(() => controller.abort()),
    { signal: controller.signal },
  )
  await expect(interrupted).rejects.toMatchObject({ code: 'ABORTED' })
  await expect(file.append(source(() => expect.fail('the disk broke')))).rejects.toThrow('the disk broke')
  expect(same(await file.read(), data)).toBe(true)
  await expectTidy(store)
})

describe('writers at the same time', () => {
  test('take turns, and lose nothing', async () => {
    const store = new OpenStore()
    await RobustFile.put(store, KEY, new Uint8Array(64 * BLOCK), TINY)
    store.before = () => (random.int(4) === 0 ? new Promise((resolve) => setImmediate(resolve)) : undefined)
    const files = await Promise.all([1, 2, 3, 4].map(() => RobustFile.open(store, KEY)))
    await Promise.all(
      files.flatMap((file, i) => [file.append(Uint8Array.of(i)), file.append(Uint8Array.of(4 + i)), file.read()]),
    )
    expect([...(await files[0].read({ offset: 64 * BLOCK }))].sort()).toEqual([0, 1, 2, 3, 4, 5, 6, 7])
    await expectTidy(store)
  })

  test.each(['parity', 'heads'])(
    'one that stalls while writing %s is overtaken, and then harms nothing',
    async (folder) => {
      const store = new OpenStore()
      await RobustFile.put(store, KEY, Uint8Array.of(0))
      const { reached, resume } = hold(store, ({ kind, name }) => kind === 'write' && name.includes(folder))
      const stalled = (await RobustFile.open(store, KEY)).append(Uint8Array.of(1)).catch((error) => error)
      await reached
      const file = await RobustFile.open(another(store), KEY, { patienceMs: 150 })
      await file.append(Uint8Array.of(2))
      const acknowledged = [...(await file.read())]
      resume()
      expect(await stalled).toMatchObject({ code: 'CONFLICT' })
      expect([...(await file.read())]).toEqual(acknowledged)
      expect(acknowledged).toEqual(folder === 'parity' ? [0, 2] : [0, 1, 2])
      expect((await file.repair()).ok).toBe(true)
      await expectTidy(store)
    },
  )

  test('one that is suspended for longer than it meant to wait looks again before it gives up', async () => {
    const store = new OpenStore()
    await RobustFile.put(store, KEY, [])
    const { reached, resume } = hold(store, ({ kind, name }) => kind === 'write' && name.includes('parity'))
    const stalled = (await RobustFile.open(store, KEY)).append(Uint8Array.of(1)).catch((error) => error)
    await reached
    const sleepy = withSlowClaims(store, 50)
    const file = await RobustFile.open(sleepy, KEY, { patienceMs: 10 })
    await file.append(Uint8Array.of(2))
    resume()
    expect(await stalled).toMatchObject({ code: 'CONFLICT' })
    expect([...(await file.read())]).toEqual([2])
  })

  test('one that is alive is waited for, but not for ever', async () => {
    const store = new OpenStore()
    await RobustFile.put(store, KEY, [])
    // Timers fire in order however busy the machine is, so the claim is renewed between any two of the rival's looks.
    const distant = withSlowClaims(store, 25)
    const [slow, rival] = [
      await RobustFile.open(store, KEY, { patienceMs: 30 }),
      await RobustFile.open(distant, KEY, { patienceMs: 250 }),
    ]
    async function* source() {
      await expect(rival.append(Uint8Array.of(2))).rejects.toMatchObject({ code: 'CONFLICT' })
      yield Uint8Array.of(1)
    }
    await slow.append(source())
    expect([...(await rival.read())]).toEqual([1])
  })

  test('do not make a read or an audit report damage', async () => {
    const [store, data] = [new OpenStore(), random.bytes(20 * BLOCK)]
    const file = await RobustFile.put(store, KEY, data)
    const writer = await RobustFile.open(another(store), KEY)
    for (const look of [async () => same(await file.read(), data), async () => (await file.audit()).ok]) {
      let change = null
      store.before = async ({ name }) => {
        if (name.includes('/data/')) change ??= writer.reshuffle()
        await change
      }
      expect(await look()).toBe(true)
    }
  })
})
