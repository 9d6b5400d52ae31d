import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { describe, expect, test, vi } from 'vitest'
import { openStore, Vault } from '../../src/index.js'
import { encodeGreeting, readGreeting } from '../../src/stores/greeting.js'
import { BIN, start } from '../support/cli.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { open } from '../support/servers.js'
import { fakeSsh, isRunning, REMOTE } from '../support/ssh.js'
import { expectBytes, failsWith } from '../support/vault.js'

const BYTES = seeded('ssh').bytes(3_000_000)
const marker = (store) => store.read('marker', 0, new Uint8Array(1))

test.each([
  'ssh://-oProxyCommand=x/path',
  'ssh://-l@host/path',
  'ssh://host;x/path',
  'ssh://$(x)@host/path',
  'ssh://ho st/path',
  'ssh://%2doption/path',
  'ssh://user:secret@host/path',
  'ssh://host:99999/path',
  'ssh://host:path',
  'ssh://host',
  'ssh://host/a%0Ab',
  'ssh://host/path?remote-command=a;b',
  'ssh://host/path?remote-command=`a`',
  'ssh://host/path?remote-command=-oOption',
  'ssh:host/path',
])('%s is refused', (location) => failsWith(openStore(location), 'INVALID_ARGUMENT', /^(?!.*secret)/))

test('the greetings of version 1 are read, after noise, in pieces of any size, and no further', async () => {
  const recorded = readFileSync(new URL('../fixtures/wire/greeting-v1.txt', import.meta.url))
  expect(encodeGreeting({ folder: '/srv/é store' })).toBe(recorded.toString())
  const whole = Buffer.concat([Buffer.from('Welcome!'), recorded, Buffer.from('rest')])
  for (const size of [1, 7, whole.length]) {
    const pieces = Array.from({ length: Math.ceil(whole.length / size) }, (_, i) =>
      whole.subarray(i * size, (i + 1) * size),
    )
    const stream = Readable.from(pieces, { objectMode: false })
    expect(await readGreeting(stream)).toEqual({ folder: '/srv/é store' })
    expect(await text(stream)).toBe('rest')
  }
  const from = (line) => readGreeting(Readable.from([Buffer.from(line)], { objectMode: false }))
  await failsWith(from('tallystick-stdio 2 {}\n'), 'UNSUPPORTED_VERSION')
  await failsWith(from('tallystick-stdio 1 {"folder":1}\n'), 'MALFORMED')
  await failsWith(from('x'.repeat(70_000)), 'MALFORMED')
})

describe.skipIf(process.platform === 'win32')('a store over ssh', () => {
  test('holds a column in a folder of any name, answers audits, outlives a lost connection and leaves no process', async () => {
    const { runs } = fakeSsh('echo "Welcome to the NAS"; exec sh -c "exec $last"')
    const root = scratch()
    const folder = join(root, "it's $(touch x); -a")
    const location = `ssh://ann@[::1]:2222${folder}?${REMOTE}`
    const vault = await Vault.create(join(root, 'vault'), { stores: [location, join(root, 'b')], segmentRows: 64 })
    async function* source() {
      yield BYTES.subarray(0, 2_000_000)
      process.kill(runs().at(-1).pid, 'SIGKILL')
      yield BYTES.subarray(2_000_000)
    }
    expect((await vault.put('file', source())).degraded).toBe(false)
    expectBytes(await vault.get('file'), BYTES)
    expect((await vault.audit({ full: true })).stores[0]).toEqual({
      column: 0,
      location: location.split('?')[0],
      status: 'ok',
    })
    await vault.close()
    expect(readdirSync(folder)).toContain('segments')
    expect(runs()[0].args).toMatch(/^-l ann -p 2222 -T -a -x .* -- ::1 \S+ \S+ serve --stdio$/)
    expect(runs().filter(({ pid }) => isRunning(pid))).toEqual([])
  })

  test('is the folder of a forced command, whichever the client names', async () => {
    const root = scratch()
    fakeSsh(`exec '${process.execPath}' '${BIN}' serve --stdio '${root}/forced' --quota 10`)
    const store = await open(`ssh://host${root}/other`)
    await store.write('marker', Uint8Array.of(1))
    await failsWith(store.write('large', new Uint8Array(11)), 'STORE_FULL')
    expect(readdirSync(root)).toEqual(['forced'])
  })

  test('may lie in the home folder, and does not keep a program alive', async () => {
    fakeSsh()
    const HOME = scratch()
    const script = `const { openStore } = await import('${new URL('../../dist/index.js', import.meta.url)}')
      await (await openStore(process.argv[1])).write('marker', new Uint8Array(1))
      setTimeout(() => console.log('still alive'), 10_000).unref()`
    const program = [process.execPath, '--input-type=module', '-e', script]
    expect(await start([`ssh://host/~/store?${REMOTE}`], { program, env: { HOME } }).done).toMatchObject({
      code: 0,
      stdout: '',
      stderr: '',
    })
    expect(existsSync(join(HOME, 'store/marker'))).toBe(true)
  })

  test.each([
    [
      'echo "sh: tallystick: not found" >&2; exit 127',
      'STORE_UNREACHABLE',
      /Install tallystick there.*remote-command=/,
    ],
    [`echo "error: unknown option '--stdio'" >&2; exit 2`, 'STORE_UNREACHABLE', /too old/],
    ['echo "ann@host: Permission denied (publickey)." >&2; exit 255', 'STORE_DENIED', /Permission denied/],
    ['echo "connect to host: Connection refused" >&2; exit 255', 'STORE_UNREACHABLE', /Connection refused/],
    ['exec yes', 'STORE_UNREACHABLE', /without a greeting/],
  ])('that meets %s says why, and logs in once for many calls', async (script, code, message) => {
    const { runs } = fakeSsh(script)
    const store = await open('ssh://host/store')
    await Promise.all([0, 1, 2].map(() => failsWith(marker(store), code, message)))
    expect(runs()).toHaveLength(1)
  })

  test('that answers with nonsense after its greeting is unreachable', async () => {
    fakeSsh('echo "tallystick-stdio 1 {}"; exec yes')
    await failsWith(marker(await open('ssh://host/store')), 'STORE_UNREACHABLE')
  })

  test('says so if this machine has no ssh', async () => {
    fakeSsh()
    vi.stubEnv('PATH', scratch())
    await failsWith(marker(await open('ssh://host/store')), 'STORE_UNREACHABLE', /Install the OpenSSH client/)
  })

  test('serves no other kind of location that a client names', async () => {
    const { code, stdout } = await start(['serve', '--stdio'], {
      input: encodeGreeting({ folder: 'rclone:remote:path' }),
    }).done
    expect([code, stdout]).toEqual([2, expect.stringContaining('must name a folder')])
  })
})
