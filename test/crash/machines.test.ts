// What one machine concludes about the processes of another, and about its own from before a reboot.
import { spawnSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { readdirSync, statSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { afterEach, expect, onTestFinished, test, vi } from 'vitest'
import { scratch } from '../support/scratch.js'

const NAMESPACE = 'pid:[4026531836]'
const machine = vi.hoisted(() => ({}))

vi.mock('node:os', async (original) => ({
  ...(await original()),
  hostname: () => 'localhost',
  uptime: () => machine.uptimeSeconds,
  networkInterfaces: () => ({ lo: [{ mac: '00:00:00:00:00:00' }], eth: machine.macs.map((mac) => ({ mac })) }),
}))

vi.mock('node:fs', async (original) => {
  const real = await original()
  const bootId = () => {
    if (machine.bootId === undefined) throw Object.assign(new Error('no such file'), { code: 'ENOENT' })
    return machine.bootId
  }
  return {
    ...real,
    readFileSync: (path, ...rest) => (`${path}`.endsWith('/boot_id') ? bootId() : real.readFileSync(path, ...rest)),
    readlinkSync: (path) => (path === '/proc/self/ns/pid' ? machine.namespace : real.readlinkSync(path)),
  }
})

afterEach(() => vi.useRealTimers())

/** An id that no process has here, though one may on another machine. */
const FREE_PID = spawnSync(process.execPath, ['--version']).pid

/** Loads the library afresh on such a machine. `neighbour` names a process there whose id is free here. */
async function start({ platform = 'linux', ...traits }) {
  Object.assign(machine, { bootId: undefined, namespace: NAMESPACE, macs: [], uptimeSeconds: 1e6 }, traits)
  vi.resetModules()
  const { processName, hasEnded } = await import('../../src/common/process.js')
  const real = Object.getOwnPropertyDescriptor(process, 'platform')
  Object.defineProperty(process, 'platform', { value: platform })
  const name = processName()
  Object.defineProperty(process, 'platform', real)
  return { name, hasEnded, neighbour: name.replace(/\d+$/, FREE_PID) }
}

test.each([
  ['the same Linux', { bootId: 'a' }, { bootId: 'a' }, true],
  ['another Linux of the same name', { bootId: 'a' }, { bootId: 'b' }, false],
  ['another container', { bootId: 'a' }, { bootId: 'a', namespace: 'pid:[4026532000]' }, false],
  ['a Linux that hides its boot id', {}, {}, false],
  ['a Linux whose boot id reads as empty', { bootId: '' }, { bootId: '' }, false],
  ['the same Mac', { platform: 'darwin', macs: ['a', 'b'] }, { platform: 'darwin', macs: ['b', 'a', 'a'] }, true],
  ['another Mac of the same name', { platform: 'darwin', macs: ['a'] }, { platform: 'darwin', macs: ['b'] }, false],
  ['a Windows with no network', { platform: 'win32' }, { platform: 'win32' }, false],
])('a free process id proves an end only on a machine known to be this one: %s', async (_, there, here, ended) => {
  const { neighbour } = await start(there)
  const { name, hasEnded } = await start(here)
  expect(hasEnded(neighbour)).toBe(ended)
  expect(hasEnded(name)).toBe(false)
})

test('a program that names machines without the boot id and this one never take each other for dead', async () => {
  const space = createHash('sha256').update(`localhost${NAMESPACE}`).digest('hex').slice(0, 12)
  const { name, hasEnded } = await start({ bootId: 'a' })
  expect(hasEnded(`${space}-${FREE_PID}`)).toBe(false)
  expect(name).toMatch(/^[0-9a-f]+-\d+$/)
  expect(name).not.toContain(space)
})

test("the lease of a machine with the same name holds until it expires, and an ended neighbour's does not", async () => {
  const twin = await start({ bootId: 'a' })
  const here = await start({ bootId: 'b' })
  const { Catalog } = await import('../../src/catalog/catalog.js')
  const catalog = await Catalog.open({ location: join(scratch(), 'c.db'), vaultId: 'v', identity: 'v', create: true })
  onTestFinished(() => catalog.close())
  const change = (text, ...values) => catalog.driver.transaction('write', (sql) => sql(text, ...values))
  for (const [id, { neighbour }] of Object.entries({ twin, here })) {
    await catalog.leases.queue(id, id)
    await change('UPDATE leases SET holder = ? WHERE id = ?', neighbour, id)
  }
  expect(await catalog.leases.runningWrites()).toEqual(new Set(['twin']))
  await change('UPDATE leases SET expires_at = 0')
  expect(await catalog.leases.runningWrites()).toEqual(new Set())
})

test('a half-written file from another machine or boot is cleared only by age', async () => {
  const twin = await start({ bootId: 'a' })
  const here = await start({ bootId: 'b' })
  const { isAbandoned } = await import('../../src/stores/temporaries.js')
  expect(isAbandoned(`.tmp-${here.neighbour}-00`, Date.now())).toBe(true)
  expect(isAbandoned(`.tmp-${twin.neighbour}-00`, Date.now())).toBe(false)
  expect(isAbandoned(`.tmp-${twin.neighbour}-00`, Date.now() - 25 * 3600_000)).toBe(true)
})

test.each([
  ['just renewed', 1, 1e6, true],
  ['some minutes old', 300, 1e6, true],
  ['renewed just before this machine started', 20, 10, true],
  ['not renewed for minutes, nor since this machine started', 300, 100, false],
  ['hours old', 7200, 1e6, false],
])('a claim on a folder from another machine or boot, %s', async (_, ageSeconds, uptimeSeconds, holds) => {
  const { neighbour } = await start({ bootId: 'a' })
  await start({ bootId: 'b', uptimeSeconds })
  const { inFolderTurn } = await import('../../src/vault/folder/turn.js')
  const folder = scratch()
  const claim = join(folder, `.creating-${neighbour}-00`)
  const renewedAt = Date.now() / 1000 - ageSeconds
  writeFileSync(claim, '')
  utimesSync(claim, renewedAt, renewedAt)
  const work = vi.fn()
  const turn = inFolderTurn(folder, work)
  await sleep(1)
  expect(work).toHaveBeenCalledTimes(holds ? 0 : 1)
  if (holds) utimesSync(claim, 0, 0)
  await turn
  expect(readdirSync(folder)).toEqual([])
})

test('a claim on a folder is renewed while its work goes on', async () => {
  await start({ bootId: 'a' })
  const { inFolderTurn } = await import('../../src/vault/folder/turn.js')
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
  const folder = scratch()
  await inFolderTurn(folder, async () => {
    const claim = join(folder, readdirSync(folder)[0])
    utimesSync(claim, 0, 0)
    vi.advanceTimersByTime(10_000)
    expect(statSync(claim).mtimeMs).toBeGreaterThan(Date.now() - 60_000)
  })
  expect(vi.getTimerCount()).toBe(0)
})
