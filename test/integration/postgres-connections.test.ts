import { execFileSync } from 'node:child_process'
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join, relative } from 'node:path'
import {
  afterAll,
  afterEach,
  beforeAll,
  beforeEach,
  describe,
  expect,
  type MockInstance,
  onTestFinished,
  test,
  vi,
} from 'vitest'
import { PostgresDriver } from '../../src/catalog/postgres.js'
import { eventually } from '../support/eventually.js'
import { scratch } from '../support/scratch.js'
import { certificate, fileWith, listen } from '../support/servers.js'
import { directoryVault } from '../support/vault.js'
import { startPostgres } from './own-postgres.js'

const [ours, other] = [certificate(), certificate()]
const RULES = `local all all trust
  hostssl all secure 127.0.0.1/32 trust
  hostnossl all plain 127.0.0.1/32 trust
  hostssl all test 127.0.0.1/32 cert
  host all guarded 127.0.0.1/32 scram-sha-256
  host all postgres 127.0.0.1/32 trust`
let server: Awaited<ReturnType<typeof startPostgres>>
let warn: MockInstance

const urlOf = (options = '', user = 'postgres', host = `127.0.0.1:${server.port}`) =>
  `postgres://${user}@${host}/postgres?${options}`

function driverAt(url) {
  const driver = new PostgresDriver(url, 'ab'.repeat(16), false)
  onTestFinished(() => driver.close())
  return driver
}

const run = (url, text, mode = 'read') => driverAt(url).transaction(mode, (sql) => sql(text))
const usesTls = async (url) => (await run(url, 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()'))[0].ssl

beforeAll(async () => {
  server = await startPostgres({
    'server.crt': ours.cert,
    'server.key': ours.key,
    'clients.crt': other.cert,
    'pg_hba.conf': RULES,
    'postgresql.auto.conf': "ssl = on\nssl_ca_file = 'clients.crt'\n",
  })
  const roles = ['secure', 'plain', 'test', "guarded PASSWORD 'a:b\\c'"].map((role) => `CREATE USER ${role}`)
  const driver = new PostgresDriver(urlOf('sslmode=disable'), 'ab'.repeat(16), false)
  await driver.transaction('write', (sql) => sql([...roles, 'CREATE TABLE public.marks (name TEXT)'].join(';')))
  await driver.close()
})
afterAll(() => server?.stop())

beforeEach(() => {
  for (const name of Object.keys(process.env)) if (name.startsWith('PG')) vi.stubEnv(name, undefined)
  vi.stubEnv('HOME', scratch())
  warn = vi.spyOn(process, 'emitWarning')
})
afterEach(() => {
  const warnings = [...warn.mock.calls]
  vi.useRealTimers()
  vi.restoreAllMocks()
  vi.unstubAllEnvs()
  expect(warnings).toEqual([])
})

describe('TLS', () => {
  const outcome = (url) => usesTls(url).catch(({ code }) => (code === 'CATALOG_UNAVAILABLE' ? 'refused' : code))

  // The certificate is for 127.0.0.1, so "localhost" is a wrong name for the same server.
  test.each([
    ['', 'postgres', '127.0.0.1', undefined, true],
    ['', 'plain', '127.0.0.1', undefined, false],
    ['disable', 'postgres', '127.0.0.1', undefined, false],
    ['disable', 'secure', '127.0.0.1', undefined, 'refused'],
    ['allow', 'postgres', '127.0.0.1', undefined, false],
    ['allow', 'secure', '127.0.0.1', undefined, true],
    ['prefer', 'postgres', '127.0.0.1', 'other', false],
    ['require', 'postgres', 'localhost', undefined, true],
    ['require', 'plain', '127.0.0.1', undefined, 'refused'],
    ['require', 'postgres', 'localhost', 'ours', true],
    ['require', 'postgres', '127.0.0.1', 'other', 'refused'],
    ['verify-ca', 'postgres', 'localhost', 'ours', true],
    ['verify-ca', 'postgres', '127.0.0.1', undefined, 'refused'],
    ['verify-full', 'postgres', '127.0.0.1', 'ours', true],
    ['verify-full', 'postgres', 'localhost', 'ours', 'refused'],
    ['verify-full', 'postgres', '127.0.0.1', 'other', 'refused'],
    ['requir', 'postgres', '127.0.0.1', undefined, 'refused'],
  ])('sslmode=%s as %s at %s, with the root %s, gives %s, as for psql', async (mode, user, host, root, expected) => {
    mkdirSync(join(process.env.HOME, '.postgresql'))
    if (root) writeFileSync(join(process.env.HOME, '.postgresql', 'root.crt'), { ours, other }[root].cert)
    const url = urlOf(mode && `sslmode=${mode}`, user, `${host}:${server.port}`)
    expect(await outcome(url)).toBe(expected)
    let ofPsql = 'refused'
    try {
      const query = 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()'
      ofPsql = String(execFileSync(server.program('psql'), ['-XAtc', query, url], { stdio: 'pipe' })).trim() === 't'
    } catch {}
    expect(ofPsql).toBe(expected)
  })

  test('the environment gives what the URL does not', async () => {
    vi.stubEnv('PGSSLMODE', 'verify-full')
    expect([await outcome(urlOf()), await outcome(urlOf('sslmode=disable'))]).toEqual(['refused', false])
    vi.stubEnv('PGSSLROOTCERT', fileWith(ours.cert))
    expect(await outcome(urlOf())).toBe(true)
  })

  test("pg's own spellings, sockets and client certificates work", async () => {
    const root = `sslrootcert=${fileWith(ours.cert)}`
    const cases = [
      [urlOf('sslmode=no-verify'), true],
      [urlOf('ssl=no-verify'), true],
      [urlOf('ssl=0'), false],
      [urlOf('ssl=true'), 'refused'],
      [urlOf(`ssl=true&${root}`), true],
      [urlOf(root, 'plain'), 'refused'],
      [urlOf('sslmode=require&sslrootcert=absent'), 'refused'],
      [urlOf(`sslmode=require&sslcert=${fileWith(other.cert)}&sslkey=${fileWith(other.key)}`, 'test'), true],
      [urlOf(`host=${server.folder}&port=${server.port}&sslmode=require`, 'postgres', ''), false],
      [urlOf('', 'postgres', `${encodeURIComponent(server.folder)}:${server.port}`), false],
    ]
    for (const [url, expected] of cases) expect(await outcome(url), url).toBe(expected)
  })

  test('a relative certificate is saved as an absolute one', async () => {
    const path = fileWith(ours.cert, 'a root.crt')
    const catalog = urlOf(`sslmode=verify-full&sslrootcert=${relative('.', path)}`)
    const { folder } = await directoryVault({ catalog })
    const saved = JSON.parse(readFileSync(join(folder, 'settings.json'), 'utf8')).catalog
    expect(new URL(saved).searchParams.get('sslrootcert')).toBe(path)
  })
})

test('a password comes from the URL, PGPASSWORD, PGPASSFILE or a private ~/.pgpass', async () => {
  const url = urlOf('', 'guarded')
  await expect(usesTls(url)).rejects.toThrow(/asks for a password.*does not exist/)
  expect(await usesTls(urlOf('', 'guarded:a%3Ab%5Cc'))).toBe(true)
  const path = join(process.env.HOME, '.pgpass')
  writeFileSync(
    path,
    `#*:*:*:*:no\n*:1:*:*:no\n*:*:*:other:no\n127.0.0.1:${server.port}:*:guarded:a\\:b\\\\c\r\n*:*:*:*:no`,
  )
  chmodSync(path, 0o644)
  await expect(usesTls(url)).rejects.toThrow(/mode 0600/)
  chmodSync(path, 0o600)
  expect(await usesTls(url)).toBe(true)
  vi.stubEnv('HOME', scratch())
  vi.stubEnv('PGPASSFILE', path)
  expect(await usesTls(url)).toBe(true)
  vi.stubEnv('PGPASSWORD', 'wrong')
  await expect(usesTls(url)).rejects.toThrow(/password authentication failed/)
})

describe('a process that is suspended', () => {
  const marks = async (name) => (await run(urlOf(), `SELECT 1 FROM public.marks WHERE name = '${name}'`)).length

  /** A relay to the server. `onSend` sees what the client sends, and drops it by giving `true`. */
  async function relay(onSend) {
    const front = createServer((socket) => {
      const onward = connect(server.port, '127.0.0.1').on('error', () => {})
      socket.on('data', (chunk) => onSend(String(chunk), socket, onward) || onward.write(chunk))
      socket.on('close', () => onward.end())
      onward.pipe(socket)
    })
    return urlOf('sslmode=disable', 'postgres', `127.0.0.1:${await listen(front)}`)
  }

  test.each(['a statement', 'its COMMIT'])(
    'until the server ends its transaction before %s does it once',
    async (next) => {
      let runs = 0
      await driverAt(urlOf()).transaction('durable', async (sql) => {
        await sql('INSERT INTO public.marks VALUES (?)', next)
        if (++runs > 1) return
        await sql('SET LOCAL idle_in_transaction_session_timeout = 1')
        // This blocks the process until the server has given up on it and freed the lock.
        const wait = `SELECT pg_advisory_lock(${0xabababababab})`
        execFileSync(server.program('psql'), ['-Xc', wait, urlOf()])
        if (next === 'a statement') await sql('SELECT 1')
      })
      expect([runs, await marks(next)]).toEqual([2, 1])
    },
  )

  test('does not repeat a transaction that was committed without an answer', async () => {
    const url = await relay(
      (text, socket, onward) => text.includes('COMMIT\0') && onward.write(text, 'latin1') && socket.destroy(),
    )
    await expect(run(url, "INSERT INTO public.marks VALUES ('unanswered')", 'durable')).rejects.toThrow(
      'cannot be used',
    )
    expect(await marks('unanswered')).toBe(1)
  })

  test('does not use a connection that may have been forgotten while the machine slept', async () => {
    const driver = driverAt(urlOf())
    const backend = async () => (await driver.transaction('read', (sql) => sql('SELECT pg_backend_pid() AS id')))[0].id
    vi.useFakeTimers({ toFake: ['Date'] })
    const first = await backend()
    expect(await backend()).toBe(first)
    vi.setSystemTime(Date.now() + 3_600_000)
    expect(await backend()).not.toBe(first)
  })

  test('still gives up on a server that is silent while the process runs', async () => {
    let isSilent = false
    const url = await relay((text) => (isSilent ||= text.includes('SELECT 7')))
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
    const failed = expect(run(url, 'SELECT 7')).rejects.toThrow('no answer')
    await eventually(() => expect(isSilent).toBe(true))
    vi.advanceTimersByTime(71_000)
    await failed
  })
})
