import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { commandIn, start } from '../support/cli.js'
import { scratch } from '../support/scratch.js'
import { serve, TOKEN } from '../support/servers.js'
import { directoryVault } from '../support/vault.js'

/** A 4+2 vault that holds "f", whose first `unmounted` stores are empty mount points. */
async function prepared(unmounted = 0) {
  const setup = await directoryVault()
  await setup.vault.put('f', Buffer.alloc(50_000, 1))
  for (const path of setup.paths.slice(0, unmounted))
    for (const name of readdirSync(path)) rmSync(join(path, name), { recursive: true })
  return { ...setup, run: commandIn(setup.root) }
}

test('a degraded write names every offline store, and replace says what it did', async () => {
  const { run, paths } = await prepared(1)
  const put = await run('put', '-', 'g', Buffer.from('x'))
  expect(put.stderr).toMatch(/tallystick replace 0 NEW\nThen: tallystick repair/)
  rmSync(paths[3], { recursive: true })
  expect((await run('status')).stdout).toContain('Bring stores 0, 3 back.')
  expect(await run('replace', 0, 'fresh')).toMatchObject({ code: 3, stdout: expect.stringMatching(/^Attached/) })
})

test('too many unmounted disks are not called lost data, and no rebuild is suggested', async () => {
  const { run } = await prepared(3)
  const get = await run('get', 'f', 'out', '--json')
  expect([get.code, get.json.error.code]).toEqual([4, 'TOO_FEW_STORES'])
  expect(get.json.error.message).toMatch(/may not be mounted.*Bring stores back/)
  const { stdout } = await run('audit')
  expect(stdout).toContain('Bring back at least 1 of stores 0, 1, 2')
  expect(stdout).not.toContain('NEW')
})

test('a repair that leaves bytes lost says how to go on', async () => {
  const { run, paths } = await prepared()
  for (const path of paths.slice(0, 3)) rmSync(join(path, 'segments'), { recursive: true })
  expect(await run('repair')).toMatchObject({ code: 4, stdout: expect.stringContaining('tallystick zero NAME') })
})

test('recover with too few stores asks for more, since there is no vault to run replace on', async () => {
  const { run, folder, paths } = await prepared()
  const { stderr } = await run('--vault', 'new', 'recover', '--key', join(folder, 'key'), paths[0])
  expect(stderr).toBe('error: Recovery needs 4 of the 6 stores, and has 1. Run it again with more of them.\n')
  expect((await run('--vault', 'new', 'init')).stderr).toContain('"tallystick recover" can complete')
})

test('an error that suggests a command says to keep --vault, if that was given', async () => {
  const { run } = await prepared()
  const missing = 'error: The vault has no file named "g". "tallystick ls" lists its files.\n'
  expect((await run('get', 'g', '-')).stderr).toBe(missing)
  expect((await run('--vault', 'vault', 'get', 'g', '-')).stderr).toBe(
    `${missing}Keep --vault vault when you run that.\n`,
  )
})

test('an address without a scheme does not become a local folder', async () => {
  const root = scratch()
  const run = commandIn(root)
  expect(await run('init', 'me@host:/backup', 'b')).toMatchObject({ code: 2, stderr: expect.stringContaining('./') })
  expect(await run('replace', 0, 'host:7411')).toMatchObject({ code: 2 })
  expect(existsSync(join(root, 'vault'))).toBe(false)
})

test('init warns if the key is inside a store', async () => {
  const run = commandIn(scratch())
  expect((await run('init', 'vault', 'b')).stderr).toContain('The key is inside the store')
  expect((await run('--vault', 'c2/vault', 'init', 'c', 'd')).stderr).toBe('')
})

test('a file where a folder belongs is named', async () => {
  const root = scratch()
  const run = commandIn(root)
  writeFileSync(join(root, 'vault'), '')
  expect((await run('init', 'a', 'b')).stderr).toContain('a file has that name')
  expect(await run('serve', 'vault', '--port', 0)).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('is a file'),
  })
})

test('init warns when servers share a token', async () => {
  const servers = [await serve(), await serve()]
  const cwd = scratch()
  const init = start(['--vault', 'vault', 'init', ...servers.map(({ url }) => url)], {
    cwd,
    env: { TALLYSTICK_TOKEN: TOKEN },
  })
  expect(await init.done).toMatchObject({ code: 0, stderr: expect.stringContaining('share a token') })
})
