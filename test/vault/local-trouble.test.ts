import { spawnSync } from 'node:child_process'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test, vi } from 'vitest'
import { Vault } from '../../src/index.js'
import { writeAll } from '../snapshots/support.js'
import { IS_ROOT } from '../snapshots/trees.js'
import { asNobody, BIN, NOBODY, start } from '../support/cli.js'
import { eventually } from '../support/eventually.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { serve } from '../support/servers.js'
import { expectBytes, failsWith, memoryVault, TestStore } from '../support/vault.js'

// The waits between attempts are not what is tested.
vi.mock('node:timers/promises', () => ({ setTimeout: () => new Promise(setImmediate) }))

const BYTES = seeded('local').bytes(1_200_000)
const shortage = () => Promise.reject(Object.assign(new Error('too many open files'), { code: 'EMFILE' }))

describe('a lack of file handles', () => {
  const CALLS = {
    put: ({ vault }) => vault.put('other', BYTES),
    get: ({ vault }) => vault.get('file'),
    audit: ({ vault }) => vault.audit(),
    'a quick audit': ({ vault }) => vault.audit({ quick: true }),
    repair: ({ vault }) => vault.repair(),
    replace: ({ vault }) => vault.replace(1, new TestStore('new')),
    recover: ({ keyFile, stores }) => Vault.recover(join(scratch(), 'again'), { keyFile, stores }),
  }

  test.each(Object.keys(CALLS))('that lasts ends %s with its cause, and counts against no store', async (call) => {
    const made = await memoryVault({ segmentRows: 64 })
    await made.vault.put('file', BYTES)
    for (const isStruck of [(name) => name === 'marker', (name) => name !== 'marker']) {
      made.stores[1].before = (_, name) => isStruck(name) && shortage()
      await failsWith(CALLS[call](made), 'IO', /ulimit -n/)
    }
    made.stores[1].comeBack()
    if (call !== 'replace') expect((await made.vault.status()).ok).toBe(true)
  })

  test('that passes costs nothing', async () => {
    const { vault, stores } = await memoryVault({ segmentRows: 64 })
    let count = 0
    for (const store of stores) store.before = () => ++count % 3 === 0 && shortage()
    expect((await vault.put('file', BYTES)).degraded).toBe(false)
    expectBytes(await vault.get('file'), BYTES)
    expect((await vault.audit({ quick: true })).ok).toBe(true)
  })

  test('after a commit does not read as a failed write', async () => {
    const { vault, stores } = await memoryVault({ segmentRows: 64 })
    stores[1].before = (_, name) => name.startsWith('manifests/') && shortage()
    await failsWith(vault.put('file', BYTES), 'MANIFEST_PENDING', /committed.*ulimit -n/)
    expectBytes(await vault.get('file'), BYTES)
  })

  test.skipIf(process.platform === 'win32')('does not arise under a limit of 48', async () => {
    const root = scratch()
    writeAll(
      root,
      Object.fromEntries(Array.from({ length: 80 }, (_, index) => [`src/${index}`, BYTES.subarray(index, 20_000)])),
    )
    const servers = await Promise.all([0, 1, 2, 3].map(() => serve()))
    const steps = [
      `init "$@" ${Array.from({ length: 10 }, (_, index) => `disk${index}`).join(' ')}`,
      ...['put src', 'backup src', 'get src out', 'get src out --force', 'audit', 'repair', 'gc'],
    ]
    const script = `ulimit -n 48 && ${steps.map((step) => `"$NODE" "$BIN" --vault vault ${step}`).join(' && ')}`
    const { code, stderr } = await start(['-c', script, 'sh', ...servers.map(({ location }) => location)], {
      program: ['sh'],
      cwd: root,
      env: { NODE: process.execPath, BIN },
    }).done
    expect([code, stderr]).toEqual([0, ''])
  })
})

describe.skipIf(!IS_ROOT)("a run as root on another user's vault", () => {
  function setup() {
    const root = scratch()
    fs.chownSync(root, NOBODY, NOBODY)
    writeAll(root, { big: BYTES, small: 'text' })
    const user = (...args) => asNobody(root, '--vault', 'vault', ...args)
    expect(user('init', 'a', 'b', 'c').status).toBe(0)
    return { root, user }
  }

  test('leaves nothing that is not theirs', () => {
    const { root, user } = setup()
    fs.mkdirSync(join(root, 'd'))
    fs.chownSync(join(root, 'd'), NOBODY, NOBODY)
    const steps = ['put big', 'put small', 'replace c d', 'recover --key vault/key a b d']
    const run = (step) => `"$0" "$1" --vault vault ${step}`
    const script = [
      'umask 077',
      ...steps.slice(0, 3).map(run),
      'rm vault/catalog.db* vault/settings.json',
      run(steps[3]),
    ]
    expect(spawnSync('sh', ['-c', script.join(' && '), process.execPath, BIN], { cwd: root }).status).toBe(0)
    const others = spawnSync('find', ['vault', 'a', 'b', 'd', '!', '-uid', `${NOBODY}`], {
      cwd: root,
      encoding: 'utf8',
    })
    expect(others).toMatchObject({ status: 0, stdout: '' })
    expect(user('put', 'big', 'again').status).toBe(0)
  })

  test.each(['vault/catalog.db', 'a'])('is named as the cause if it has left %s behind', (path) => {
    const { root, user } = setup()
    fs.chownSync(join(root, path), 0, 0)
    expect(user('put', 'small').stderr).toMatch(/belongs to root.*sudo chown -R 65534/)
  })
})

test.skipIf(process.platform === 'win32')('a put that is suspended for longer than its timeout goes on', async () => {
  const root = scratch()
  const stores = [0, 1].map((index) => new TestStore(`store-${index}`))
  const servers = await Promise.all(stores.map((store) => serve({ store })))
  const options = { cwd: root, env: { TALLYSTICK_VAULT: 'vault' } }
  await start(['init', ...servers.map(({ location }) => location)], options).done
  let release: () => void
  stores[0].before = (method) =>
    method === 'write' &&
    !release &&
    new Promise((resolve) => {
      release = resolve
    })
  const { child, done } = start(['put', '-', 'file', '--timeout', '2s'], { ...options, input: 'text' })
  await eventually(() => expect(release).toBeDefined())
  child.kill('SIGSTOP')
  await new Promise((resolve) => setTimeout(resolve, 2200))
  child.kill('SIGCONT')
  setTimeout(release, 50)
  expect(await done).toMatchObject({ code: 0, stderr: '' })
})
