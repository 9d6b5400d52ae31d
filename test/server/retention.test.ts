import { cpSync, existsSync, writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { join } from 'node:path'
import { describe, expect, test, vi } from 'vitest'
import { collect } from '../../src/common/async.js'
import { MemoryStore, TallystickError } from '../../src/index.js'
import { readObject } from '../../src/stores/objects.js'
import { conforms } from '../stores/conformance.js'
import { start } from '../support/cli.js'
import { DAY_MS, movableClock } from '../support/clock.js'
import { eventually } from '../support/eventually.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { rawRequest, serve, TOKEN } from '../support/servers.js'
import { failsWith } from '../support/vault.js'

const retainMs = 30 * DAY_MS
const put = (store, name, text) => store.write(name, Buffer.from(text))

async function textsOf(view) {
  const texts = {}
  for (const { name, bytes } of await collect(view.list(''))) {
    texts[name] = Buffer.from(await readObject(view, name, 1000)).toString()
    expect(texts[name]).toHaveLength(bytes)
  }
  return texts
}

describe('a server that retains', () => conforms(async () => (await serve({ retainMs })).store, { many: 20 }))

test.each([
  ['a folder', () => ({})],
  ['another kind of store', () => ({ store: new MemoryStore() })],
])('on %s, it shows every earlier state of a random history', async (_, options) => {
  const [later, random] = [movableClock(), seeded('history')]
  const { store } = await serve({ retainMs, ...options() })
  const states = [[later(), {}]]
  const now = { marker: 'first' }
  await put(store, 'marker', now.marker)
  for (let step = 0; step < 25; step++) {
    states.push([later(), { ...now }])
    const name = random.pick(['marker', 'a', 'a.b', 'd/a', 'd/e/a'])
    if (name !== 'marker' && random.int(3) === 0) await store.delete(name).then(() => delete now[name])
    else await put(store, name, `text ${step}`).then(() => Object.assign(now, { [name]: `text ${step}` }))
  }
  states.push([later(), { ...now }])
  for (const name of ['marker', ...Object.keys(now)]) await store.delete(name)
  expect(await textsOf(store)).toEqual({})
  for (const [timeMs, state] of states) expect(await textsOf(store.asOf(timeMs))).toEqual(state)
  expect(await store.asOf(states[0][0]).read('marker', 0, new Uint8Array(1))).toBeUndefined()
})

test('an object with the longest name is kept too', async () => {
  const [later, name] = [movableClock(), 'x'.repeat(255)]
  const { store } = await serve({ retainMs })
  for (const each of ['marker', name]) await put(store, each, 'old')
  const then = later()
  await put(store, name, 'newer')
  expect(await textsOf(store.asOf(then))).toEqual({ marker: 'old', [name]: 'old' })
})

test("no request of the owner's reaches what is kept", async () => {
  const later = movableClock()
  const { store, url } = await serve({ retainMs })
  for (const name of ['marker', 'd/a']) await put(store, name, 'old')
  const then = later()
  await store.delete('d/a')
  for (const name of ['retained', 'retained/marker', 'retained/n/d']) {
    for (const method of ['PUT', 'GET', 'DELETE']) {
      const body = method === 'PUT' ? 'x' : undefined
      expect((await rawRequest(url, method, `/v1/objects/${name}`, { body })).status).toBe(403)
    }
  }
  await store.delete('d')
  expect(await collect(store.list('retained/'))).toEqual([])
  expect((await rawRequest(url, 'DELETE', `/v1/past/objects/d/a?at=${then}`)).status).toBe(400)
  expect((await rawRequest(url, 'GET', '/v1/past/objects/d/a')).status).toBe(400)
  expect(await textsOf(store.asOf(then))).toEqual({ marker: 'old', 'd/a': 'old' })
})

test('an upload that was begun earlier cannot replace an object without a record', async () => {
  const later = movableClock()
  const { store, url, root } = await serve({ retainMs })
  await put(store, 'marker', '')
  const headers = { authorization: `Bearer ${TOKEN}`, 'content-length': 4 }
  const slow = request(`${url}/v1/objects/d/a`, { method: 'PUT', headers })
  slow.write('ev')
  await eventually(() => expect(existsSync(join(root, 'd'))).toBe(true))
  await put(store, 'd/a', 'good')
  const then = later()
  await new Promise((resolve) => slow.on('response', (reply) => resolve(reply.resume())).end('il'))
  expect([(await textsOf(store))['d/a'], (await textsOf(store.asOf(then)))['d/a']]).toEqual(['evil', 'good'])
})

test('what is kept fills the quota until it expires, and is never dropped for a write', async () => {
  const later = movableClock()
  const first = await serve({ retainMs, quotaBytes: 100 })
  await put(first.store, 'marker', '')
  await put(first.store, 'a', 'x'.repeat(60))
  const then = later()
  await failsWith(put(first.store, 'a', 'y'.repeat(60)), 'STORE_FULL', /counts until it expires/)
  await first.store.delete('a')
  await first.close()

  const { store } = await serve({ store: first.root, retainMs, quotaBytes: 100 })
  later(29 * DAY_MS)
  await failsWith(put(store, 'b', 'y'.repeat(60)), 'STORE_FULL')
  expect((await textsOf(store.asOf(then))).a).toBe('x'.repeat(60))
  later(2 * DAY_MS)
  await put(store, 'b', 'y'.repeat(60))
  await failsWith(textsOf(store.asOf(then)), 'STORE_DENIED', /remembers only back to/)
  await failsWith(readObject(store.asOf(then), 'marker', 10), 'STORE_DENIED')
  expect(await textsOf(store.asOf(Date.now() - DAY_MS))).toEqual({ marker: '' })
})

test('a change that fails after its record was made is charged for that copy', async () => {
  const [later, bare] = [movableClock(), new MemoryStore()]
  const { store } = await serve({ store: bare, retainMs, quotaBytes: 100 })
  await put(store, 'a', 'x'.repeat(60))
  vi.spyOn(bare, 'delete').mockRejectedValueOnce(new TallystickError('STORE_DENIED', 'Not now.'))
  await failsWith(store.delete('a'), 'STORE_DENIED')
  await failsWith(put(store, 'b', 'y'), 'STORE_FULL')
  later(31 * DAY_MS)
  await failsWith(put(store, 'b', 'y'.repeat(60)), 'STORE_FULL')
  await put(store, 'b', 'y'.repeat(30))
})

test('a server claims no history from before it was told to keep one', async () => {
  const later = movableClock()
  const first = await serve()
  await put(first.store, 'marker', 'good')
  const before = later()
  await put(first.store, 'marker', 'evil')
  const { store } = await serve({ store: first.root, retainMs })
  expect((await store.retention()).sinceMs).toBeGreaterThan(before)
  await failsWith(textsOf(store.asOf(before)), 'STORE_DENIED', /remembers only back to/)
  expect(await textsOf(store.asOf(later()))).toEqual({ marker: 'evil' })
})

test('two servers on one folder that change the same objects at once leave the past as it was', async () => {
  const later = movableClock()
  const first = await serve({ retainMs })
  const second = await serve({ store: first.root, retainMs })
  const old = Object.fromEntries(Array.from({ length: 60 }, (_, index) => [`d/${index}`, 'old']))
  await put(first.store, 'marker', '')
  await Promise.all(Object.keys(old).map((name) => put(first.store, name, 'old')))
  const then = later()
  // The second server's calls queue for its disk, while the first one's overtake them.
  const deletions = Promise.allSettled(Object.keys(old).map((name) => second.store.delete(name)))
  await Promise.allSettled(
    Object.keys(old)
      .toReversed()
      .map((name) => put(first.store, name, 'new')),
  )
  await deletions
  expect(await textsOf(first.store.asOf(then))).toEqual({ marker: '', ...old })
})

test('it leaves the mount point of an absent disk empty', async () => {
  const { store, root } = await serve({ retainMs })
  await failsWith(put(store, 'a', ''), 'STORE_UNREACHABLE')
  await store.delete('a')
  expect(existsSync(root)).toBe(false)
})

test('a server says how long it remembers, and one that does not says so', async () => {
  const { store } = await serve({ retainMs })
  await put(store, 'marker', '')
  expect(await store.retention()).toEqual({ retainMs, sinceMs: 0, isSuspended: false })
  expect(await (await serve()).store.retention()).toBeUndefined()
  expect((await start(['serve', scratch(), '--retain', '30']).done).stderr).toContain('needs a unit')
  const unbound = start(['serve', '--stdio', '--retain', '30d'], { input: 'tallystick-stdio 1 {"folder":"/a"}\n' })
  expect((await unbound.done).stdout).toContain('needs the store to be given')
})

test('a history of version 1 is read, and a later version is refused', async () => {
  const root = join(scratch(), 'store')
  cpSync(new URL('../fixtures/retained/v1', import.meta.url), root, { recursive: true })
  const { store } = await serve({ store: root, retainMs: 36_500 * DAY_MS })
  const at = (seconds) => textsOf(store.asOf(1_700_000_000_000 + 1000 * seconds))
  expect([await at(0), await at(15), await at(25)]).toEqual([
    {},
    { marker: 'one', 'd/a': 'deleted' },
    { marker: 'two' },
  ])
  writeFileSync(join(root, 'retained/marker'), 'tallystick-retained 2\n')
  await failsWith(serve({ store: root, retainMs }), 'UNSUPPORTED_VERSION')
})
