import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { commandIn, start } from '../support/cli.js'
import { PASSPHRASE, QUICKLY } from '../support/passphrase.js'
import { directoryVault } from '../support/vault.js'

test('a passphrase opens a locked key however its file was saved, and is never shown or handed on', async () => {
  const { vault, root } = await directoryVault()
  await vault.lockKey(QUICKLY)
  const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le')
  const files = [`\ufeff${PASSPHRASE}\r\n`, utf16(`${PASSPHRASE.normalize('NFD')}\r\n`), utf16(PASSPHRASE).swap16()]
  const run = (args, TALLYSTICK_PASSPHRASE = '') =>
    start(['--vault', 'vault', ...args], { cwd: root, env: { TALLYSTICK_PASSPHRASE } }).done
  for (const content of files) {
    writeFileSync(join(root, 'passphrase'), content)
    expect((await run(['--passphrase-file', 'passphrase', 'ls'])).code).toBe(0)
  }
  expect((await run(['ls', '--json'])).json.error).toEqual({
    code: 'WRONG_KEY',
    message: expect.stringContaining('is locked'),
  })
  const failures = [await run(['ls', '--json'], `${PASSPHRASE}!`), await run(['ls', '--passphrase-file', PASSPHRASE])]
  for (const { code, stdout, stderr } of failures)
    expect([code, stdout + stderr]).toEqual([1, expect.not.stringContaining('marmot')])
  const command = [process.execPath, '-p', 'process.env.TALLYSTICK_PASSPHRASE']
  expect((await run(['backup', '--name', 'seen', '--', ...command], PASSPHRASE)).code).toBe(0)
  expect((await run(['get', '--snapshot', 'latest', 'seen', '-'], PASSPHRASE)).stdout.trim()).toBe('undefined')
})

test('a deposit needs a strong passphrase, and a generated one goes only to a new private file', async () => {
  const { root } = await directoryVault()
  const run = commandIn(root)
  writeFileSync(join(root, 'weak'), 'hunter2')
  expect((await run('key', 'deposit')).stderr).toContain('--generate')
  expect((await run('key', 'deposit', '--passphrase-file', 'weak')).stderr).toContain('too weak')
  expect((await run('key', 'deposit', '--generate', 'weak')).stderr).toContain('exists already')
  const { code, stdout, stderr } = await run('key', 'deposit', '--generate', 'made')
  expect([code, stderr]).toEqual([0, expect.stringContaining('offline')])
  expect(stdout + stderr).not.toContain(readFileSync(join(root, 'made'), 'utf8').trim())
  if (process.platform !== 'win32') expect(statSync(join(root, 'made')).mode & 0o777).toBe(0o600)
})

test('a recovery that leaves the key unlocked says so', async () => {
  const { vault, root } = await directoryVault()
  const stores = (await vault.status()).stores.map(({ location }) => location)
  writeFileSync(join(root, 'copy'), readFileSync(vault.keyFile))
  await vault.lockKey(QUICKLY)
  const { code, stderr } = await commandIn(root)('recover', '--key', 'copy', ...stores)
  expect([code, stderr]).toEqual([0, expect.stringContaining('no longer locked')])
})
