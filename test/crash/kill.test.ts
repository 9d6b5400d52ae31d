import { readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { Vault } from '../../src/index.js'
import { commandIn, start } from '../support/cli.js'
import { seeded } from '../support/random.js'
import { directoryVault, expectBytes, opened, PAYLOAD } from '../support/vault.js'

const ROW = 4 * PAYLOAD
const random = seeded('kill')
/** Four segments, and three. */
const [OLD, NEW] = [random.bytes(30 * ROW + 5), random.bytes(20 * ROW + 7)]

async function vaultWithFile(content = OLD, options = {}) {
  const made = await directoryVault(options)
  await made.vault.put('file', content)
  const run = commandIn(made.root)
  const env = { TALLYSTICK_VAULT: 'vault', NODE_OPTIONS: `--import=${new URL('kill-at.js', import.meta.url)}` }

  async function kill(at, args, input?) {
    const { signal, code, stdout } = await start(args, { cwd: made.root, env: { ...env, KILL_AT: at }, input }).done
    expect({ killed: process.platform === 'win32' ? code !== 0 : signal === 'SIGKILL', stdout }).toEqual({
      killed: true,
      stdout: '',
    })
  }

  /** No lock is left to wait for, no store is blamed, and gc leaves the same objects on each store and nothing else. */
  async function expectInOrder(bytes) {
    expectBytes(await made.vault.get('file'), bytes)
    expect(await made.vault.audit({ full: true })).toMatchObject({ ok: true })
    await made.vault.remove('file')
    expect(await made.vault.gc()).toMatchObject({ ok: true })
    for (const path of made.paths) {
      const files = readdirSync(path, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile())
      // The marker, and the record of the removal.
      expect(files).toHaveLength(2)
    }
  }
  return { ...made, run, kill, expectInOrder }
}

const [SMALL, OTHER] = [random.bytes(500), random.bytes(700)]
const INSERTED = Buffer.concat([OLD.subarray(0, 1000), NEW, OLD.subarray(1000)])

test.each([
  ['put', 'among its segments', 'rename segments 8', ['put', '-', 'file', '--force'], OLD],
  ['put', 'among its manifests', 'rename manifests 1', ['put', '-', 'file', '--force'], NEW],
  ['insert', 'among its segments', 'rename segments 8', ['insert', 'file', 1000, '-'], OLD],
  ['insert', 'among its manifests', 'rename manifests 1', ['insert', 'file', 1000, '-'], INSERTED],
])('%s killed %s happens whole or not at all, and the next command works', async (_, __, at, args, expected) => {
  const { run, kill, expectInOrder } = await vaultWithFile()
  await kill(at, args, NEW)
  expect(await run('append', 'file', '-', Buffer.from('more'))).toMatchObject({ code: 0 })
  await expectInOrder(Buffer.concat([expected, Buffer.from('more')]))
})

test('a killed repair is finished by the next', async () => {
  const { vault, paths, run, kill, expectInOrder } = await vaultWithFile()
  for (const path of paths.slice(0, 2)) rmSync(join(path, 'segments'), { recursive: true })
  await kill('rename segments 2', ['repair'])
  expect(await vault.audit({ full: true })).toMatchObject({ ok: false })
  expect(await run('repair')).toMatchObject({ code: 0 })
  await expectInOrder(OLD)
})

test.each([
  ['while it compacts', 'rename segments 3'],
  ['after it has compacted', 'rename manifests 1'],
  ['while it deletes', 'unlink segments 3'],
])('gc killed %s loses nothing, and the next finishes', async (_, at) => {
  const { vault, run, kill, expectInOrder } = await vaultWithFile()
  await vault.cut('file', 3 * ROW, 15 * ROW)
  await kill(at, ['gc'])
  const { code, json } = await run('gc', '--json')
  expect(code).toBe(0)
  expect(json.objectsRemoved).toBeGreaterThan(0)
  await expectInOrder(Buffer.concat([OLD.subarray(0, 3 * ROW), OLD.subarray(18 * ROW)]))
})

test.each([
  ['among its segments', 'rename segments 3', SMALL],
  ['among its manifests', 'rename manifests 1', OTHER],
])('a batch killed %s happens whole or not at all', async (_, at, expected) => {
  const { kill, expectInOrder } = await vaultWithFile(SMALL)
  await kill(at, ['put', '-', 'file', '--force'], OTHER)
  await expectInOrder(expected)
})

test.each([
  ['among its manifests', 'rename manifests 1', 1],
  ['while it deletes', 'unlink segments 3', 2],
])('a repack killed %s loses nothing and brings nothing back', async (_, at, format) => {
  const { vault, root, paths, kill } = await vaultWithFile(SMALL, { format })
  await Promise.all(['gone', 'kept'].map((name) => vault.put(name, OTHER)))
  await vault.upgrade()
  await vault.remove('gone')
  await kill(at, ['gc'])
  const folder = join(root, 'recovered')
  expect(await Vault.recover(folder, { keyFile: vault.keyFile, stores: paths })).toMatchObject({
    files: 2,
    unreadable: [],
  })
  const recovered = await opened(folder, {})
  expect(await recovered.gc({ dropUnexplained: true })).toMatchObject({ ok: true })
  expectBytes(await recovered.get('file'), SMALL)
  expectBytes(await recovered.get('kept'), OTHER)
  expect(await recovered.audit({ full: true })).toMatchObject({ ok: true })
})

test('an upgrade that is killed among the markers leaves a vault that works, and the next finishes', async () => {
  const { vault, kill, expectInOrder } = await vaultWithFile(SMALL, { format: 1 })
  await kill('rename disk2 1', ['upgrade'])
  await vault.put('file', OTHER, { overwrite: true })
  expect(await vault.upgrade()).toEqual({ from: 1, to: 2 })
  await expectInOrder(OTHER)
})
