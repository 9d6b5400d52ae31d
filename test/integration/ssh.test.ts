import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { conforms } from '../stores/conformance.js'
import { BIN } from '../support/cli.js'
import { scratch } from '../support/scratch.js'
import { open } from '../support/servers.js'
import { REMOTE } from '../support/ssh.js'
import { failsWith } from '../support/vault.js'
import { startSshd } from './sshd.js'

const marker = async (location) => (await open(location)).read('marker', 0, new Uint8Array())

describe('a folder behind a real sshd', () =>
  conforms(async () => open((await startSshd()).locationOf(join(scratch(), 'root'), REMOTE))))

test('a forced command confines a key to its folder', async () => {
  const root = scratch()
  const { locationOf } = await startSshd(`restrict,command="${process.execPath} ${BIN} serve --stdio ${root}/forced"`)
  await (await open(locationOf(`${root}/other`))).write('marker', Uint8Array.of(1))
  expect(readdirSync(root, { recursive: true })).toEqual(['forced', 'forced/marker'])
})

test('a missing program and a refused key each say what to do', async () => {
  const [sshd, other] = [await startSshd(), await startSshd()]
  await failsWith(marker(sshd.locationOf('/store', 'remote-command=absent')), 'STORE_UNREACHABLE', /Install tallystick/)
  const wrongKey = sshd.locationOf('/store').replace(sshd.keyFile, other.keyFile)
  await failsWith(marker(wrongKey), 'STORE_DENIED', /Permission denied/)
})
