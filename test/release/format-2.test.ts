import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { pathToFileURL } from 'node:url'
import { describe, expect, onTestFinished, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, expectSameObjects, memoryVault, opened, snapshot } from '../support/vault.js'
import { RELEASED, TODAY } from './released.js'
import { command } from './surface.js'

const POSTGRES = process.env.TALLYSTICK_TEST_POSTGRES
const BY_NAME = /format version 2, and this release reads version 1\. Upgrade tallystick/
const released = RELEASED && (await import(pathToFileURL(join(RELEASED, 'dist/index.js')).href))

const bytesOf = (name) => seeded(name).bytes(name.startsWith('large') ? 1_100_000 : 3000)
const putAll = (vault, ...names) => Promise.all(names.map((name) => vault.put(name, bytesOf(name))))

/** Every file under some folders, by path. */
function filesUnder(...folders) {
  const entries = folders.flatMap((folder) => readdirSync(folder, { recursive: true, withFileTypes: true }))
  const paths = entries.filter((entry) => entry.isFile()).map(({ parentPath, name }) => join(parentPath, name))
  return new Map(paths.map((path) => [path, readFileSync(path)]))
}

async function expectWhole(vault, names) {
  expect((await collect(vault.list())).map(({ name }) => name)).toEqual(names)
  for (const name of names) expectBytes(await vault.get(name), bytesOf(name))
  expect((await vault.audit({ full: true })).ok).toBe(true)
}

async function openReleased(folder, options) {
  const vault = await released.Vault.open(folder, options)
  onTestFinished(() => vault.close())
  return vault
}

/** An empty folder for a vault and its three stores, and a way to run commands there that must succeed. */
function workshop() {
  const cwd = scratch()
  const run = (root, ...lines) => {
    for (const line of lines) {
      const { status, stderr } = command(root, cwd, line)
      expect(status, `${line}: ${stderr}`).toBe(0)
    }
  }
  return { cwd, run, folder: join(cwd, 'vault'), stores: ['a', 'b', 'c'].map((name) => join(cwd, name)) }
}

describe.each([
  ['SQLite', undefined],
  ['PostgreSQL', POSTGRES],
])('format 2 and the built release, on %s', (kind, catalog) => {
  const check = test.skipIf(!RELEASED || (kind === 'PostgreSQL' && !catalog))
  const flag = catalog ? ` --catalog ${catalog}` : ''

  check.each(['new', 'upgraded'])(
    'it will not open or recover a vault that is %s, and harms nothing',
    async (origin) => {
      const { cwd, run, folder, stores } = workshop()
      run(origin === 'new' ? TODAY : RELEASED, `init a b c${flag}`)
      const vault = await opened(folder)
      await putAll(vault, 'first', 'gone', 'large')
      await vault.upgrade()
      await putAll(vault, 'packed')
      await vault.remove('gone')
      await vault.close()
      const kept = () => filesUnder(...stores).set('settings', readFileSync(join(folder, 'settings.json')))
      const before = kept()
      const recover = 'recover --key vault/key a b c'
      const lines = ['ls', 'get first -', 'put vault/key', 'rm first', 'gc', 'repair', 'audit', 'replace a d', recover]
      for (const line of [
        ...lines,
        `${recover} --vault new`,
        ...(catalog ? [`${recover} --vault other${flag}`] : []),
      ]) {
        const { status, stderr } = command(RELEASED, cwd, line)
        expect(stderr, line).toMatch(BY_NAME)
        expect(status, line).not.toBe(0)
      }
      expect(command(RELEASED, cwd, 'gc --vault new').status).not.toBe(0)
      expectSameObjects(kept(), before)
      await expectWhole(await opened(folder), ['first', 'large', 'packed'])
    },
  )

  check('each of its calls is refused when it has been running since before the upgrade', async () => {
    const { run, folder, stores } = workshop()
    run(RELEASED, `init a b c${flag}`)
    const old = await openReleased(folder)
    await putAll(old, 'first', 'gone', 'large')
    await old.remove('gone')
    const calls = {
      list: () => collect(old.list()),
      stat: () => old.stat('first'),
      get: () => old.get('first'),
      'get of a packed file': () => old.get('packed'),
      put: () => old.put('new', bytesOf('new')),
      overwrite: () => old.put('packed', bytesOf('new'), { overwrite: true }),
      append: () => old.append('large', bytesOf('new')),
      remove: () => old.remove('first'),
      gc: () => old.gc(),
      repair: () => old.repair(),
      audit: () => old.audit(),
      'full audit': () => old.audit({ full: true }),
      status: () => old.status(),
      replace: () => old.replace(0, stores[0]),
    }
    // It has prepared its statements by now, and there is something for gc to take.
    for (const name of ['list', 'get', 'audit', 'repair', 'status']) await calls[name]()
    const expectRefusals = async () => {
      const before = filesUnder(...stores)
      for (const [name, call] of Object.entries(calls)) {
        await expect.soft(call(), name).rejects.toThrow(BY_NAME)
        expectSameObjects(filesUnder(...stores), before)
      }
    }
    run(TODAY, 'upgrade')
    await expectRefusals()
    const vault = await opened(folder)
    await putAll(vault, 'packed')
    await vault.gc()
    await expectRefusals()
    await expectWhole(vault, ['first', 'large', 'packed'])
  })

  check.each(['gc', 'repair', 'put', 'remove'])(
    'its %s harms nothing, at whichever of its store calls the upgrade comes',
    async (method) => {
      const args = { put: ['new', bytesOf('new')], remove: ['second'] }[method] ?? []
      for (let reached = true, pauseAt = 0; reached; pauseAt++) {
        const { vault, folder, stores } = await memoryVault({ data: 2, parity: 1, format: 1, catalog })
        await putAll(vault, 'first', 'second', 'gone')
        await vault.remove('gone')
        const upgrade = async () => {
          await vault.upgrade()
          await putAll(vault, 'packed')
        }
        // The release has stores of its own over the same objects, so that only its calls wait.
        let [calls, upgrading] = [0, undefined]
        const gate = () => {
          if (calls++ === pauseAt) upgrading = upgrade()
          return upgrading
        }
        const gated = stores.map((store) => ({
          location: store.location,
          read: async (...call) => store.read(...(await Promise.resolve(gate()).then(() => call))),
          write: async (...call) => store.write(...(await Promise.resolve(gate()).then(() => call))),
          delete: async (...call) => store.delete(...(await Promise.resolve(gate()).then(() => call))),
          async *list(prefix) {
            await gate()
            yield* store.list(prefix)
          },
        }))
        const old = await openReleased(folder, { stores: gated })
        await old[method](...args).catch((error) => expect(error.name).toBe('TallystickError'))
        await old.close()
        reached = upgrading !== undefined
        await (upgrading ?? upgrade())

        // A change that it had committed before the upgrade stands, though its reply may have been an error.
        const names = (await collect(vault.list())).map(({ name }) => name)
        expect(names.filter((name) => name !== args[0])).toEqual(
          ['first', 'packed', 'second'].filter((name) => name !== args[0]),
        )
        await expectWhole(vault, names)
        expect((await snapshot(stores)).map((objects) => objects.get('marker')[4])).toEqual([2, 2, 2])
        await vault.close()
      }
    },
  )

  check('a vault of format 1 that today has used in every way still works in it', async () => {
    const { run, folder, stores } = workshop()
    run(RELEASED, `init a b c --keep 2${flag}`)
    const vault = await opened(folder)
    await putAll(vault, 'first', 'gone', 'large')
    await vault.put('dated', bytesOf('dated').subarray(9), { modifiedMs: -1, mode: 0o600 })
    await vault.insert('dated', 0, bytesOf('dated').subarray(0, 9))
    await vault.remove('gone')
    expect(await vault.setFolder('folder', { mode: 0o700 })).toBe(false)
    await vault.replace(1, stores[1])
    await vault.close()
    run(TODAY, 'audit --quick', 'repair', 'gc', 'recover --key vault/key a b c')
    run(TODAY, 'recover --key vault/key a b c --vault today')
    run(RELEASED, 'audit --full --vault today', 'recover --key vault/key a b c --vault again')
    const old = await openReleased(folder)
    await putAll(old, 'new')
    expect((await old.gc()).ok).toBe(true)
    await expectWhole(old, ['dated', 'first', 'large', 'new'])
  })

  check('today, already running, follows an upgrade that another process makes', async () => {
    const { run, folder, stores } = workshop()
    run(RELEASED, `init a b c${flag}`)
    const vault = await opened(folder)
    await putAll(vault, 'first')
    run(TODAY, 'upgrade', 'gc')
    await expectWhole(vault, ['first'])
    await putAll(vault, 'second', 'third')
    const paths = [...filesUnder(join(stores[0], 'manifests')).keys()]
    expect(paths).toEqual(Array(2).fill(expect.stringContaining('packs')))
    await expectWhole(vault, ['first', 'second', 'third'])
  })
})

test.skipIf(!RELEASED)('a released server stores format 2', async () => {
  const { cwd, folder, stores } = workshop()
  const args = [join(RELEASED, 'dist/cli/bin.cjs'), 'serve', 'served', '--port', '0', '--token-file', 'token']
  const child = spawn(process.execPath, args, { cwd, stdio: ['ignore', 'pipe', 'ignore'] })
  onTestFinished(() => void child.kill('SIGKILL'))
  const [line] = await once(createInterface({ input: child.stdout }), 'line')
  const server = `${JSON.parse(line).url}?token-file=${join(cwd, 'token')}`
  const vault = await Vault.create(folder, { stores: [server, stores[0]], parity: 1 })
  onTestFinished(() => vault.close())
  // Long names make a manifest far larger than any of format 1.
  const names = Array.from({ length: 100 }, (_, index) => `${100 + index}`.padEnd(2000, '.'))
  await putAll(vault, 'gone', ...names)
  await vault.remove('gone')
  expect(await vault.gc()).toMatchObject({ ok: true, packsRewritten: 2 })
  for (const depth of [{ quick: true }, {}, { full: true }]) expect((await vault.audit(depth)).ok).toBe(true)

  await Vault.recover(join(cwd, 'new'), { keyFile: vault.keyFile, stores: [server] })
  const recovered = await opened(join(cwd, 'new'))
  await recovered.replace(1, stores[1])
  await expectWhole(recovered, names)
})
