import { spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync, readlinkSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Worker } from 'node:worker_threads'
import { expect, onTestFinished, test } from 'vitest'
import { SqliteDriver } from '../../src/catalog/sqlite.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { failsWith } from '../support/vault.js'
import { describeCatalog } from './conformance.js'

describeCatalog('SQLite', () => join(scratch(), 'catalog.db'))

const BUILT = new URL('../../dist/catalog/sqlite.js', import.meta.url).href
const onLinux = test.runIf(process.platform === 'linux')

const run = (driver, mode, text, ...values) => driver.transaction(mode, (sql) => sql(text, ...values))

function connect(path) {
  const driver = new SqliteDriver(path, true)
  onTestFinished(() => driver.close())
  return driver
}

async function withTable() {
  const path = join(scratch(), 'catalog.db')
  const driver = connect(path)
  await run(driver, 'durable', 'CREATE TABLE t (v)')
  return { path, driver }
}

/** A program that opens the catalog as `driver`, and then runs `body`. */
function program(path, body) {
  return `import(${JSON.stringify(BUILT)}).then(async ({ SqliteDriver }) => {
    const driver = new SqliteDriver(${JSON.stringify(path)}, false)
    ${body}
  })`
}

function openFilesIn(folder) {
  const target = (fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`)
    } catch {
      return ''
    }
  }
  return readdirSync('/proc/self/fd').filter((fd) => target(fd).startsWith(folder))
}

test('SQLite is at least 3.51.3, before which resetting the log could lose commits', async () => {
  const [{ version }] = await run((await withTable()).driver, 'read', 'SELECT sqlite_version() AS version')
  expect(version.localeCompare('3.51.3', 'en', { numeric: true })).toBeGreaterThanOrEqual(0)
})

test('every kind of value comes back as it went in', async () => {
  const { driver } = await withTable()
  const bytes = new Uint8Array(seeded('values').bytes(70_000))
  const numbers = [0, -1, 0.5, 2 ** 32, Number.MAX_SAFE_INTEGER, -Number.MAX_SAFE_INTEGER, 1e300]
  const values = [
    null,
    ...numbers,
    '',
    'a\0b',
    'é😀',
    '€'.repeat(30_000),
    new Uint8Array(),
    bytes.subarray(3, 9),
    bytes,
  ]
  for (const value of values) await run(driver, 'write', 'INSERT INTO t VALUES (?)', value)
  expect(await run(driver, 'read', 'SELECT v FROM t ORDER BY rowid')).toEqual(values.map((v) => ({ v })))
  expect(await run(driver, 'read', 'SELECT ? / 2 AS half, ? AS text', 7, 'x')).toEqual([{ half: 3, text: 'x' }])
})

test('a statement with the wrong number of values is refused', async () => {
  const { driver } = await withTable()
  await failsWith(run(driver, 'read', 'SELECT ?, ?', 1), 'CATALOG_UNAVAILABLE', /too few/)
  await failsWith(run(driver, 'read', 'SELECT ?', 1, 2), 'CATALOG_UNAVAILABLE', /too many/)
})

test('a prepared statement sees a column that another connection has added', async () => {
  const { path, driver } = await withTable()
  await run(driver, 'write', 'INSERT INTO t VALUES (1)')
  expect(await run(driver, 'read', 'SELECT * FROM t')).toEqual([{ v: 1 }])
  await run(connect(path), 'write', 'ALTER TABLE t ADD COLUMN w DEFAULT 2')
  expect(await run(driver, 'read', 'SELECT * FROM t')).toEqual([{ v: 1, w: 2 }])
})

test('a durable commit that fails is rolled back, and the connection goes on', async () => {
  const { driver } = await withTable()
  await run(driver, 'write', 'CREATE TABLE u (id PRIMARY KEY, parent REFERENCES u (id) DEFERRABLE INITIALLY DEFERRED)')
  await failsWith(run(driver, 'durable', 'INSERT INTO u VALUES (1, 2)'), 'CATALOG_UNAVAILABLE', /FOREIGN KEY/)
  await run(driver, 'durable', 'INSERT INTO u VALUES (3, 3)')
  expect(await run(driver, 'read', 'SELECT id FROM u')).toEqual([{ id: 3 }])
})

test('the event loop runs while a writer waits for a busy catalog', async () => {
  const { path, driver } = await withTable()
  const { waiting } = await driver.transaction('write', async (sql) => {
    const waiting = run(connect(path), 'durable', 'INSERT INTO t VALUES (2)')
    await sleep(30)
    await sql('INSERT INTO t VALUES (1)')
    return { waiting }
  })
  await waiting
  expect(await run(driver, 'read', 'SELECT v FROM t ORDER BY rowid')).toEqual([{ v: 1 }, { v: 2 }])
  expect(await run(driver, 'read', 'PRAGMA busy_timeout')).toEqual([{ timeout: 0 }])
})

onLinux("a durable commit does not wait for libuv's threads, which a dead mount can hold", async () => {
  const { path } = await withTable()
  const pipe = join(dirname(path), 'pipe')
  spawnSync('mkfifo', [pipe])
  const body = `const fs = require('node:fs')
    fs.open(${JSON.stringify(pipe)}, 'r', () => {})
    await driver.transaction('durable', (sql) => sql('INSERT INTO t VALUES (1)'))
    fs.openSync(${JSON.stringify(pipe)}, 'w')`
  const options = { env: { ...process.env, UV_THREADPOOL_SIZE: '1' }, timeout: 20_000, killSignal: 'SIGKILL' }
  expect(spawnSync(process.execPath, ['-e', program(path, body)], options).status).toBe(0)
})

test('closing leaves one file, and a later call is a clear error', async () => {
  const { path, driver } = await withTable()
  await driver.close()
  expect(readdirSync(dirname(path))).toEqual(['catalog.db'])
  await failsWith(run(driver, 'read', 'SELECT 1'), 'CATALOG_UNAVAILABLE', /closed/)
})

onLinux('closing every connection releases the files, in either order', async () => {
  for (const order of ['slice', 'reverse']) {
    const { path, driver } = await withTable()
    const second = connect(path)
    await run(second, 'write', 'INSERT INTO t VALUES (1)')
    expect(openFilesIn(dirname(path))).not.toEqual([])
    for (const each of [driver, second][order]()) await each.close()
    expect(openFilesIn(dirname(path))).toEqual([])
    expect(statSync(`${path}-wal`, { throwIfNoEntry: false })?.size ?? 0).toBe(0)
  }
})

onLinux(
  "no commit is lost after the process has read the catalog's files, as when it stores their folder",
  async () => {
    const { path, driver } = await withTable()
    const count = `console.log((await driver.transaction('read', (sql) => sql('SELECT v FROM t'))).length)
    await driver.close()`
    const countElsewhere = () => Number.parseInt(spawnSync(process.execPath, ['-e', program(path, count)]).stdout, 10)
    for (const suffix of ['', '-wal', '-shm']) readFileSync(path + suffix)
    expect(countElsewhere()).toBe(0)
    await run(driver, 'durable', 'INSERT INTO t VALUES (1)')
    expect(countElsewhere()).toBe(1)
  },
)

test.each([
  [
    'inside a transaction',
    `await driver.transaction('write', async (sql) => { await insert(sql); ready(); for (;;); })`,
  ],
  ['while it reads', `ready(); for (;;) await driver.transaction('read', (sql) => sql('SELECT * FROM t'))`],
  ['while it commits', `ready(); for (;;) await driver.transaction('durable', insert)`],
])('a worker that is ended %s leaves no lock and no half of a transaction', async (_, body) => {
  const { path, driver } = await withTable()
  const helpers = `const ready = () => require('node:worker_threads').parentPort.postMessage(0)
    const insert = async (sql) => { for (const v of [1, -1]) await sql('INSERT INTO t VALUES (?)', v) };`
  for (let round = 0; round < 4; round++) {
    const worker = new Worker(program(path, helpers + body), { eval: true })
    await once(worker, 'message')
    await sleep(3 * round)
    await worker.terminate()
    await run(driver, 'write', 'INSERT INTO t VALUES (0)')
  }
  expect(await run(driver, 'read', 'SELECT sum(v) AS sum FROM t')).toEqual([{ sum: 0 }])
  await driver.checkIntegrity()
})
