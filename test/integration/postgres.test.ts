import { cpSync, existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { Vault } from '../../src/index.js'
import { describeCatalog } from '../catalog/conformance.js'
import { commandIn, start } from '../support/cli.js'
import { eventually } from '../support/eventually.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { directoryVault, expectBytes, failsWith, opened } from '../support/vault.js'

const catalog = process.env.TALLYSTICK_TEST_POSTGRES
if (!catalog) throw new Error('Set TALLYSTICK_TEST_POSTGRES to the URL of a PostgreSQL database for tests.')

const data = seeded('postgres').bytes(100_000)

async function query(text, values) {
  const client = new pg.Client(catalog)
  await client.connect()
  return (await client.query(text, values).finally(() => client.end())).rows
}

const schemaOf = (folder) => `tallystick_${JSON.parse(readFileSync(join(folder, 'settings.json'), 'utf8')).vaultId}`

describeCatalog(
  'PostgreSQL',
  () => catalog,
  (_, vaultId) => query(`DROP SCHEMA tallystick_${vaultId} CASCADE`),
)

test('a copy of the folder is a second machine on the same vault, and follows a replaced store', async () => {
  const { vault, root, folder } = await directoryVault({ catalog })
  cpSync(folder, join(root, 'second'), { recursive: true })
  const second = await opened(join(root, 'second'))
  await vault.put('f', data)
  await second.append('f', data)
  await vault.replace(0, join(root, 'new'))
  expect((await second.gc()).ok).toBe(true)
  expect(await second.audit({ full: true })).toMatchObject({
    ok: true,
    stores: expect.arrayContaining([{ column: 0, location: join(root, 'new'), status: 'ok' }]),
  })
  expectBytes(await vault.get('f'), Buffer.concat([data, data]))
  expect(existsSync(join(folder, 'catalog.db'))).toBe(false)
})

test('recover moves a vault from SQLite to PostgreSQL', async () => {
  const { vault, root, folder, paths } = await directoryVault()
  await vault.put('f', data)
  await Vault.recover(join(root, 'moved'), { keyFile: join(folder, 'key'), stores: paths, catalog })
  const moved = await opened(join(root, 'moved'))
  expectBytes(await moved.get('f'), data)
  expect((await moved.audit()).ok).toBe(true)
})

test('a vault goes on after the server has dropped its connections', async () => {
  const url = new URL(catalog)
  url.searchParams.set('application_name', `dropped-${process.pid}`)
  const { vault } = await directoryVault({ catalog: url.href })
  await Promise.all(['a', 'b', 'c'].map((name) => vault.put(name, data)))
  const ended = await query(
    'SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE application_name = $1',
    [`dropped-${process.pid}`],
  )
  expect(ended.length).toBeGreaterThan(0)
  expectBytes(await vault.get('a'), data)
})

test.each([
  ['files', 'revisions'],
  ['revisions', 'files'],
])('an upgrade waits for a reader of %s that goes on to %s, and neither fails', async (first, second) => {
  const { vault, folder } = await directoryVault({ catalog, format: 1 })
  await vault.put('f', data)
  const reader = new pg.Client(catalog)
  await reader.connect()
  onTestFinished(() => reader.end())
  await reader.query(`BEGIN READ ONLY; SELECT 1 FROM ${schemaOf(folder)}.${first}`)
  const readOn = async () => {
    const waiting = 'SELECT 1 FROM pg_locks WHERE NOT granted AND relation = CAST($1 AS regclass)'
    await eventually(async () => expect(await query(waiting, [`${schemaOf(folder)}.${first}`])).toHaveLength(1))
    const { rowCount } = await reader.query(`SELECT 1 FROM ${schemaOf(folder)}.${second}`)
    await reader.query('COMMIT')
    return rowCount
  }
  expect(await Promise.all([vault.upgrade(), readOn()])).toEqual([{ from: 1, to: 2 }, 1])
  expectBytes(await vault.get('f'), data)
})

test('a database that refuses is a clear error that shows no password', async () => {
  const url = Object.assign(new URL(catalog), { pathname: '/no-such-database', password: 'hunter2' })
  await failsWith(
    Vault.create(join(scratch(), 'vault'), { catalog: url.href }),
    'CATALOG_UNAVAILABLE',
    /^(?!.*hunter2).*cannot be used/,
  )
})

test("watchers share the files, and a killed one's are picked up", async () => {
  const { vault, root, folder, paths } = await directoryVault({ catalog })
  const names = Array.from({ length: 40 }, (_, index) => `f${index}`)
  for (const name of names) await vault.put(name, data.subarray(0, 100))
  const audited = (watcher) =>
    watcher
      .stdout()
      .split('\n')
      .slice(0, -1)
      .flatMap((line) => JSON.parse(line).files ?? [])
      .map(({ name }) => name)
  const watch = (...flags) => start(['--vault', folder, '--json', 'watch', ...flags])

  const pair = [watch('--once'), watch('--once')]
  for (const watcher of pair) expect((await watcher.done).code).toBe(0)
  expect(pair.flatMap(audited).sort()).toEqual(names.toSorted())

  // A claim is held for certain only while its holder is stopped.
  const leases = `SELECT file FROM ${schemaOf(folder)}.leases WHERE kind = 'watch'`
  const victim = watch('--every', '1ms')
  await eventually(async () => {
    victim.child.kill('SIGSTOP')
    const claimed = await query(leases)
    if (claimed.length === 0) victim.child.kill('SIGCONT')
    expect(claimed).not.toEqual([])
  })
  victim.child.kill('SIGKILL')
  await victim.done
  const heir = watch('--once', '--every', '0')
  await heir.done
  expect(audited(heir).sort()).toEqual(names.toSorted())
  expect((await commandIn(root)('status', '--json')).json.stores[0]).toMatchObject({
    location: paths[0],
    failedAudits: 0,
  })
})
