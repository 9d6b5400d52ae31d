import { expect, onTestFinished, test, vi } from 'vitest'
import { ignore } from '../../src/common/async.js'
import { eventually } from '../support/eventually.js'
import { callsTo, contextOf, flip, putMany, quickVault } from '../support/quick.js'
import { failsWith, named, opened } from '../support/vault.js'

const HOUR_MS = 3_600_000

async function watched() {
  const made = await quickVault({ data: 2, parity: 1 })
  await putMany(made.vault, 3)
  /** The reports of one pass. */
  const pass = async (options, vault = made.vault) => {
    const reports = []
    await vault.watch({ quick: true, once: true, everyMs: HOUR_MS, onAudit: (each) => reports.push(each), ...options })
    return reports
  }
  return { ...made, pass, bookmarks: (await contextOf(made)).catalog.bookmarks }
}

/** Watches until the test ends, or until `stop`, which gives the result. */
function keepWatching(vault, options) {
  const [controller, reports] = [new AbortController(), []]
  const watching = vault.watch({
    quick: true,
    signal: controller.signal,
    onAudit: (each) => reports.push(each),
    ...options,
  })
  const stop = () => {
    controller.abort()
    return watching
  }
  onTestFinished(() => stop().then(ignore))
  return { reports, stop }
}

test('one audit is due in each period, for the vault and for each selection', async () => {
  const { pass, bookmarks } = await watched()
  expect(await pass()).toMatchObject([{ ok: true, quick: true }])
  expect(await pass()).toEqual([])
  expect(await pass({ everyMs: 0 })).toHaveLength(1)
  expect(await pass({ names: ['many/0', 'many/1'] })).toHaveLength(1)
  expect(await pass({ names: ['many/1', 'many/0'] })).toEqual([])
  await bookmarks.write('quick audit', String((await bookmarks.now()) - HOUR_MS))
  expect(await pass()).toHaveLength(1)
})

test.each([
  ['in the future', String(Date.now() + 400 * 24 * HOUR_MS)],
  ['that is no number', 'soon'],
])('a last audit %s does not put off the next', async (_, time) => {
  const { pass, bookmarks } = await watched()
  await bookmarks.write('quick audit', time)
  expect([(await pass()).length, (await pass()).length]).toEqual([1, 0])
})

test('an audit stays due until every store has answered, and is made once in a pass', async () => {
  const { pass, stores } = await watched()
  stores[1].goOffline()
  for (const repair of [false, true]) expect((await pass({ repair })).map(named)).toEqual([[1]])
  stores[1].comeBack()
  expect([(await pass()).map(named), await pass()]).toEqual([[[]], []])
})

test('a watcher leaves the other stores alone while one is down, and audits when it is back', async () => {
  const { vault, stores } = await watched()
  // Only the watcher's own clock is set, so that it soon looks for the store but no period ever ends.
  let now = performance.now()
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now)
  onTestFinished(() => clock.mockRestore())
  stores[1].goOffline()
  const { reports } = keepWatching(vault, { everyMs: 1000 })
  await eventually(() => expect(reports).toHaveLength(1))
  const calls = callsTo(stores[0])
  for (let look = 1; look <= 3; look++) {
    now += 150
    await eventually(() => expect(calls).toHaveLength(look))
  }
  expect([reports.length, calls.map(({ name }) => name)]).toEqual([1, Array(3).fill('marker')])
  stores[1].comeBack()
  now += 150
  await eventually(() => expect(reports.slice(0, 2).map(named)).toEqual([[1], []]))
})

test('a running watcher audits again and again, and heals what comes', async () => {
  const { vault, stores } = await watched()
  const repairs = []
  const { reports, stop } = keepWatching(vault, { everyMs: 1, repair: true, onRepair: (each) => repairs.push(each) })
  await eventually(() => expect(reports.length).toBeGreaterThan(1))
  await stores[2].tamper('segments/', (bytes) => flip(bytes, 100))
  await eventually(() => expect(repairs.flatMap(({ files }) => files)).toHaveLength(3))
  expect(await stop()).toEqual({ ok: true })
  expect((await vault.audit({ full: true })).ok).toBe(true)
})

test('a damaged marker is healed although no file is damaged', async () => {
  const { vault, stores } = await watched()
  await stores[0].tamper('marker', (bytes) => flip(bytes, bytes.length - 1))
  expect(await vault.watch({ quick: true, once: true })).toEqual({ ok: false })
  expect(await vault.watch({ quick: true, once: true, everyMs: 0, repair: true })).toEqual({ ok: true })
  expect((await vault.audit({ full: true })).ok).toBe(true)
})

test('a second watcher does not repeat an audit that is under way, or done', async () => {
  const { pass, folder, stores } = await watched()
  const second = await opened(folder, { stores })
  let meanwhile: Promise<unknown[]> | undefined
  stores[0].before = (method) => {
    if (method !== 'list') return
    stores[0].comeBack()
    meanwhile = pass({}, second)
    return meanwhile
  }
  expect([(await pass()).length, await meanwhile, await pass({}, second)]).toEqual([1, [], []])
})

test('wrong options are refused before the watch begins', async () => {
  const { vault } = await watched()
  await failsWith(vault.watch({ quick: true, full: true }), 'INVALID_ARGUMENT')
  await failsWith(vault.watch({ names: ['many'] }), 'INVALID_ARGUMENT')
  await failsWith(vault.watch({ quick: true, names: ['absent'] }), 'NOT_FOUND')
})
