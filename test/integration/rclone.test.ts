import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { request } from 'node:https'
import { connect } from 'node:net'
import { join } from 'node:path'
import { createServer } from 'node:tls'
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { collect } from '../../src/common/async.js'
import { TallystickError } from '../../src/common/errors.js'
import { Vault } from '../../src/index.js'
import { parseLocation } from '../../src/stores/location.js'
import { makeIdentity } from '../../src/stores/rclone/certificate.js'
import { RcloneProcess } from '../../src/stores/rclone/process.js'
import { Remote } from '../../src/stores/rclone/remote.js'
import { RcloneStore } from '../../src/stores/rclone/store.js'
import { conforms } from '../stores/conformance.js'
import { eventually } from '../support/eventually.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { mockServer, open } from '../support/servers.js'
import { configWith, startRemote } from './rclone.js'

afterEach(() => vi.unstubAllEnvs())

const random = seeded('rclone')
const ONE = Uint8Array.of(1)
const probe = (store, options) => store.read('marker', 0, new Uint8Array(1), options)
const filesIn = (folder) =>
  readdirSync(folder, { recursive: true, withFileTypes: true }).flatMap((entry) => (entry.isFile() ? entry.name : []))

async function textOf(store, name) {
  const into = Buffer.alloc(100)
  const size = await store.read(name, 0, into)
  return size === undefined ? undefined : into.toString('utf8', 0, size)
}

async function marked(kind) {
  const { folder, locationOf } = await startRemote(kind)
  const store = await open(locationOf('store'))
  await store.write('marker', ONE)
  return { store, root: join(folder, 'store'), location: locationOf('store') }
}

/** The id of the rclone that a store of process `parent` has started. */
function rcloneOf(parent = process.pid) {
  return Number(execFileSync('pgrep', ['-P', String(parent), '-f', '^rclone rcat']))
}

function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'latin1'))
  } catch {
    return false
  }
}

function portOf(pid) {
  const sockets = execFileSync('ls', ['-l', `/proc/${pid}/fd`]).toString()
  const rows = readFileSync('/proc/net/tcp', 'latin1').split('\n')
  const own = rows
    .map((row) => row.trim().split(/\s+/))
    .filter((row) => row[3] === '0A' && sockets.includes(`[${row[9]}]`))
  expect(own.map((row) => row[1].split(':')[0])).toEqual(['0100007F'])
  return Number.parseInt(own[0][1].split(':')[1], 16)
}

describe.each(['local', 'sftp', 'webdav'])('a %s remote', (kind) => {
  conforms(async () => open((await startRemote(kind)).locationOf('a [b]/store')), { many: 30 })
})

test('a vault stores, audits and repairs on remotes', async () => {
  const { folder, locationOf } = await startRemote()
  const stores = [locationOf('a'), locationOf('b'), `rclone:${folder}/c?config-file=${configWith({})}`]
  const vault = await Vault.create(join(scratch(), 'vault'), { stores, parity: 1 })
  onTestFinished(() => vault.close())
  const data = random.bytes(300_000)
  await vault.put('file', data)
  rmSync(join(folder, 'a', 'segments'), { recursive: true })
  expect((await vault.audit()).ok).toBe(false)
  await vault.repair()
  rmSync(join(folder, 'b'), { recursive: true })
  expect(Buffer.compare(await vault.get('file'), data)).toBe(0)
})

describe('an overwrite that is cut short', () => {
  // A remote that allows twins is never asked to rename over a file, so its name is missing for a while.
  test.each([
    ['sftp', false, 'a/b'],
    ['local', true, `a/${'b'.repeat(150)}`],
  ])('after any request leaves a whole version (%s, twins: %s)', async (kind, allowsTwins, name) => {
    const { store, root, location } = await marked(kind)
    const place = parseLocation(location)
    const rclone = new RcloneProcess(place)
    onTestFinished(() => rclone.close())
    const writerOf = (requests) => {
      const dead = new TallystickError('IO', 'Killed.')
      const remote = new Remote({ send: (each) => (requests-- > 0 ? rclone.send(each) : Promise.reject(dead)) })
      const traits = remote.traits.bind(remote)
      remote.traits = async () => ({ ...(await traits()), allowsTwins })
      return new RcloneStore(place, () => ({ remote, hasEnded: () => false }))
    }
    let current = 'first'
    let gaps = 0
    await store.write(name, Buffer.from(current))
    for (let requests = 0, isDone = false; !isDone; requests++) {
      const next = `version ${'x'.repeat(requests)}`
      const writing = writerOf(requests).write(name, Buffer.from(next))
      isDone = await writing.then(
        () => true,
        (error) => void expect(error.message).toBe('Killed.'),
      )
      const found = await textOf(store, name)
      expect(isDone ? [next] : [current, next]).toContain(found)
      expect(await collect(store.list('a'))).toEqual([{ name, bytes: found.length }])
      current = found
      if (existsSync(join(root, name))) continue
      gaps++
      await collect(store.sweep())
      expect(await textOf(store, name)).toBe(found)
      await store.write(name, Buffer.from(current))
    }
    if (allowsTwins) expect(gaps).toBeGreaterThan(0)
    await collect(store.sweep())
    expect(filesIn(root).sort()).toEqual([name.slice(2), 'marker'])
  })

  test('by the death of rclone in mid-upload keeps the old object, and rclone is started again', async () => {
    vi.stubEnv('RCLONE_BWLIMIT', '1M')
    const { store, root, location } = await marked('sftp')
    await store.write('a', Buffer.from('old'))
    const controller = new AbortController()
    const writing = store.write('a', random.bytes(3 << 20), { signal: controller.signal })
    await eventually(() => expect(filesIn(join(root, '_partial'))).toHaveLength(1))
    process.kill(rcloneOf(), 'SIGKILL')
    controller.abort()
    await expect(writing).rejects.toThrow()
    expect(await textOf(store, 'a')).toBe('old')
    expect(filesIn(join(root, '_partial'))).toHaveLength(1)
    expect((await collect(store.list(''))).map(({ name }) => name).sort()).toEqual(['a', 'marker'])
    await collect((await open(location)).sweep())
    expect(filesIn(root).sort()).toEqual(['a', 'marker'])
  })

  test('leaves standbys of which the latest counts, and none comes back after a deletion', async () => {
    const { store, root } = await marked()
    mkdirSync(join(root, '_standby'))
    for (const rank of [2, 10, 9]) writeFileSync(join(root, `_standby/a_b=${rank}=tmp-ff-1-ff`), `rank ${rank}`)
    await collect(store.sweep())
    expect(filesIn(root)).toHaveLength(4)
    expect(await textOf(store, 'a/b')).toBe('rank 10')
    await store.write('a/b', Buffer.from('new'))
    expect(await textOf(store, 'a/b')).toBe('new')
    await store.delete('a/b')
    expect(filesIn(root)).toEqual(['marker'])
  })
})

test('a place that has lost its marker takes no other write, and the writes of others are seen', async () => {
  const { store, root } = await marked()
  await store.write('a/b', ONE)
  writeFileSync(join(root, 'a/b'), 'theirs')
  expect(await textOf(store, 'a/b')).toBe('theirs')
  renameSync(root, `${root}-away`)
  await expect(store.write('a/c', ONE)).rejects.toThrow(/no marker/)
  expect(existsSync(root)).toBe(false)
})

describe('the process', () => {
  async function startProgram(ending) {
    const { location } = await marked()
    const script = `
      const { openStore } = await import(${JSON.stringify(new URL('../../dist/stores/open.js', import.meta.url))})
      await (await openStore(process.argv[1])).read('marker', 0, new Uint8Array(1))
      console.log('ready')
      process.stdin.resume()`
    const program = spawn(process.execPath, ['--input-type=module', '-e', script, location])
    onTestFinished(() => void program.kill('SIGKILL'))
    await once(program.stdout, 'data')
    const pid = rcloneOf(program.pid)
    expect(isRunning(pid)).toBe(true)
    ending(program)
    const [code] = await once(program, 'exit')
    await eventually(() => expect(isRunning(pid)).toBe(false))
    return code
  }

  test('ends when its program is killed', () => startProgram((program) => program.kill('SIGKILL')))

  test('does not keep alive a program that forgets to close', async () => {
    expect(await startProgram((program) => program.stdin.end())).toBe(0)
  })

  test('asks for patience while it starts, and leaves neither itself nor its key behind', async () => {
    const store = await open((await startRemote()).locationOf('store'))
    const temporary = scratch()
    vi.stubEnv('TMPDIR', temporary)
    const onDelay = vi.fn()
    await probe(store, { onDelay })
    await probe(store, { onDelay })
    expect(onDelay).toHaveBeenCalledTimes(1)
    expect(readdirSync(temporary)).toEqual([])
    const pid = rcloneOf()
    await store.close()
    expect(isRunning(pid)).toBe(false)
  })
})

describe('the port', () => {
  test('answers nobody else, whatever the environment says', async () => {
    const log = join(scratch(), 'log')
    const variables = { RC_NO_AUTH: 'true', RC_ADDR: '127.0.0.1:0', DRY_RUN: 'true', EXCLUDE: '*', LOG_FILE: log }
    for (const [name, value] of Object.entries(variables)) vi.stubEnv(`RCLONE_${name}`, value)
    const { store, root } = await marked()
    expect(await collect(store.list(''))).toEqual([{ name: 'marker', bytes: 1 }])
    const pid = rcloneOf()
    const port = portOf(pid)
    expect(readFileSync(`/proc/${pid}/cmdline`, 'latin1')).not.toMatch(new RegExp(`${root}|[0-9a-f]{32}`))
    for (const identity of [{}, makeIdentity()]) {
      const options = {
        ...identity,
        host: '127.0.0.1',
        port,
        method: 'OPTIONS',
        rejectUnauthorized: false,
        agent: false,
      }
      await expect(once(request(options).end(), 'response')).rejects.toThrow()
    }
    const plain = connect(port, '127.0.0.1')
    plain.write('POST /rc/noop HTTP/1.0\r\n\r\n')
    expect(String(await once(plain, 'data'))).toMatch(/^HTTP\/1.0 400/)
    plain.destroy()
  })

  test('is sent nothing if another program has it', async () => {
    vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0')
    const received = []
    let connections = 0
    const server = createServer(makeIdentity(), (socket) =>
      socket
        .on('error', () => {})
        .on('data', (data) => {
          received.push(data)
          socket.destroy()
        }),
    )
    server.on('connection', () => connections++)
    await once(server.listen(0, '127.0.0.1'), 'listening')
    onTestFinished(() => void server.close())
    // An rclone that names a port which is not its own, as after a crash that has not been noticed yet.
    const folder = scratch()
    const line = `Serving remote control on https://127.0.0.1:${server.address().port}/`
    writeFileSync(join(folder, 'rclone'), `#!/bin/sh\necho "${line}" >&2\nread line\n`, { mode: 0o755 })
    vi.stubEnv('PATH', folder)
    const rclone = new RcloneProcess(parseLocation('rclone:test:'))
    onTestFinished(() => rclone.close())
    await expect(rclone.send({ method: 'POST', path: '/', body: ONE })).rejects.toThrow(/certificate/)
    expect([connections, received]).toEqual([1, []])
  })
})

describe('a failure is named, and is not an empty store', () => {
  async function expectFailure(location, code, message) {
    const store = await open(location)
    const error = { code, message: expect.stringMatching(message) }
    const calls = [probe(store), collect(store.list('')), store.delete('a'), store.write('marker', ONE)]
    await Promise.all(calls.map((call) => expect(call).rejects.toMatchObject(error)))
  }
  const at = (settings) => `rclone:test:store?config-file=${configWith(settings)}`

  test('rclone is missing', async () => {
    vi.stubEnv('PATH', scratch())
    await expectFailure(at({}), 'STORE_UNREACHABLE', /not installed/)
  })

  test('the remote is unknown', () =>
    expectFailure(at({ type: 'local' }).replace('test', 'other'), 'STORE_UNREACHABLE', /no remote of that name/))

  test('a local remote has a relative path', () =>
    expectFailure(at({ type: 'local' }), 'STORE_UNREACHABLE', /absolute/))

  test('the configuration is encrypted', async () => {
    const file = join(scratch(), 'rclone.conf')
    writeFileSync(file, `RCLONE_ENCRYPT_V0:\n${Buffer.from(random.bytes(99)).toString('base64')}\n`)
    await expectFailure(`rclone:test:store?config-file=${file}`, 'STORE_DENIED', /RCLONE_CONFIG_PASS/)
  })

  test.each([
    [401, 'STORE_DENIED', /Unauthorized/],
    [507, 'STORE_FULL', /Insufficient Storage/],
    [undefined, 'STORE_UNREACHABLE', /rclone says/],
  ])('the server answers %s', async (status, code, message) => {
    const { url } = await mockServer((req, res) => (status ? res.writeHead(status).end() : req.socket.destroy()))
    await expectFailure(at({ type: 'webdav', url }), code, message)
  })

  test('a file is there but cannot be opened', async () => {
    const file =
      '<propstat><prop><getcontentlength>5</getcontentlength></prop><status>HTTP/1.1 200 OK</status></propstat>'
    const { url } = await mockServer((req, res) => {
      if (req.method === 'GET') res.writeHead(403).end()
      else
        res
          .writeHead(207)
          .end(`<multistatus xmlns="DAV:"><response><href>/marker</href>${file}</response></multistatus>`)
    })
    const store = await open(`rclone:test:?config-file=${configWith({ type: 'webdav', url })}`)
    await expect(probe(store)).rejects.toMatchObject({
      code: 'STORE_FAULT',
      message: expect.stringMatching(/cannot open/),
    })
  })
})
