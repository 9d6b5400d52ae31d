import { cpSync, existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { collect } from '../../src/common/async.js'
import { readKeyFile } from '../../src/common/key-file.js'
import { Vault } from '../../src/index.js'
import { RetainingStore } from '../../src/server/retention/retaining-store.js'
import { Keys } from '../../src/vault/format/keys.js'
import { encodeMarker } from '../../src/vault/format/marker.js'
import { expectFiles } from '../crash/helpers.js'
import { DAY_MS, movableClock } from '../support/clock.js'
import { PASSPHRASE } from '../support/passphrase.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, failsWith, memoryVault, opened, snapshot, TestStore } from '../support/vault.js'

/** While it is set, every write gets this id, as it could from someone who has the key. */
const forcedId = vi.hoisted(() => ({ bytes: undefined }))
vi.mock('node:crypto', async (original) => {
  const real = await original()
  return { ...real, randomBytes: (length) => (length === 16 && forcedId.bytes) || real.randomBytes(length) }
})

const FILES = { large: seeded('large').bytes(200_000), small: Buffer.from('small') }

/** A 4+2 vault with FILES, of which some columns remember for 30 days. */
async function remembering(columns) {
  const later = movableClock()
  const bare = Array.from({ length: 6 }, (_, column) => new TestStore(`store-${column}`))
  const stores = await Promise.all(
    bare.map((store, column) => (columns.includes(column) ? RetainingStore.around(store, 30 * DAY_MS) : store)),
  )
  const folder = join(scratch(), 'vault')
  const vault = await Vault.create(folder, { stores, parity: 2, segmentRows: 8 })
  onTestFinished(() => vault.close())
  for (const [name, bytes] of Object.entries(FILES)) await vault.put(name, bytes)
  const asOf = later()
  const recover = async (options = {}) => {
    const into = join(scratch(), 'past')
    const report = await Vault.recover(into, { keyFile: vault.keyFile, stores, asOf, ...options })
    return { report, into, past: await opened(into, { stores }) }
  }
  return { vault, folder, bare, stores, asOf, later, recover }
}

async function ruin(vault) {
  await vault.put('large', Buffer.from('ransom'), { overwrite: true })
  await vault.remove('small')
  await vault.put('note', Buffer.from('pay'))
  await vault.gc()
}

test('the past comes back after overwrites, gc and the deletion of every object, and takes no change', async () => {
  const { vault, stores, bare, asOf, recover } = await remembering([0, 1, 2, 3, 4, 5])
  expect(await vault.status()).toMatchObject({
    enoughRemember: true,
    stores: Array(6).fill({ remembers: true, retainMs: 30 * DAY_MS }),
  })
  await ruin(vault)
  for (const store of stores) for (const { name } of await collect(store.list(''))) await store.delete(name)
  const before = await snapshot(bare)
  const { report, past } = await recover({ asOf: new Date(asOf).toISOString() })
  expect(report).toMatchObject({
    ok: true,
    files: 2,
    remembering: [0, 1, 2, 3, 4, 5],
    asOf: new Date(asOf).toISOString(),
  })
  await expectFiles(past, FILES)
  for (const depth of [{}, { quick: true }, { full: true }]) expect((await past.audit(depth)).ok).toBe(true)
  expect(await past.status()).toMatchObject({ ok: true, asOf: report.asOf })
  const { vault: other } = await memoryVault()
  const changes = [
    past.put('a', FILES.small),
    past.append('large', FILES.small),
    past.remove('small'),
    past.setFolder('a', {}),
    past.backup([scratch()]),
    past.forget({ keepLast: 1 }),
    past.gc(),
    past.repair(),
    past.replace(0, new TestStore('new')),
    past.upgrade(),
    past.watch({ once: true, repair: true }),
    past.depositKey({ passphrase: 'x' }),
    other.copyTo(past),
  ].map((change) => change.catch(({ code }) => code))
  expect(new Set(await Promise.all(changes))).toEqual(new Set(['STORE_DENIED']))
  expect(await snapshot(bare)).toEqual(before)
})

test('authentic forgeries on stores without a history hide and spoil nothing, even while the others are slow', async () => {
  const { vault, folder, bare, stores, asOf, recover } = await remembering([2, 3, 4, 5])
  const [segment] = [...(await bare[0].contents('segments/'))].find(([, bytes]) => bytes.length > 30_000)
  const original = await bare[0].contents(segment)

  // With the clock set back, so that even the stamps are from before.
  const [now, write] = [Date.now, /\/(\w{32})-/.exec(segment)[1]]
  const clock = now.getMockImplementation()
  now.mockImplementation(() => asOf - 10)
  const elsewhere = bare.map((store, column) => (column < 2 ? store : new TestStore(store.location)))
  for (const column of [2, 3, 4, 5])
    await elsewhere[column].write('marker', (await bare[column].contents('marker')).get('marker'))
  await vault.close()
  const forger = await opened(folder, { stores: elsewhere })
  await forger.remove('small')
  forcedId.bytes = Buffer.from(write, 'hex')
  await forger.put('large', new Uint8Array(200_000), { overwrite: true })
  forcedId.bytes = undefined
  now.mockImplementation(clock)
  expect(await bare[0].contents(segment)).not.toEqual(original)
  const shape = { format: 2, column: 2, placement: 99, dataColumns: 1, parityColumns: 5, segmentRows: 8, keep: 1 }
  await stores[1].write('marker', encodeMarker(new Keys(readKeyFile(vault.keyFile)), shape))

  const { report, past } = await recover()
  expect(report).toMatchObject({ files: 2, conflicts: [], unreadable: [], remembering: [2, 3, 4, 5] })
  bare[4].before = (method, name) =>
    method === 'read' && name === segment && new Promise((resolve) => setTimeout(resolve, 400))
  await expectFiles(past, FILES)

  bare[4].before = () => Promise.reject(new Error('It is away.'))
  await failsWith(past.get('large'), 'TOO_FEW_STORES', /may hold forgeries/)
})

test('a folder that was filled from doubted stores is not called sure by a second recovery', async () => {
  const { vault, stores, asOf, recover } = await remembering([4, 5])
  const { into } = await recover({ stores: stores.slice(0, 4) })
  await failsWith(Vault.recover(into, { keyFile: vault.keyFile, stores, asOf }), 'ALREADY_EXISTS', /other stores/)
})

test('a store without a history gives what it still has, although its marker has gone', async () => {
  const { vault, stores, recover } = await remembering([1, 3, 5])
  expect((await vault.status()).enoughRemember).toBe(false)
  await vault.put('large', Buffer.from('ransom'), { overwrite: true })
  await stores[0].delete('marker')
  const { report, past } = await recover({ stores: [5, 0, 3, 1].map((column) => stores[column]) })
  expect(report).toMatchObject({ ok: false, files: 2, remembering: [1, 3, 5] })
  await expectFiles(past, FILES)
})

test('where no store has a history, what is left from before is given, and is not called sure', async () => {
  const { vault, recover } = await remembering([])
  await vault.put('large', Buffer.from('ransom'), { overwrite: true })
  const { report, past } = await recover()
  expect(report).toMatchObject({ ok: false, remembering: [] })
  expectBytes(await past.get('large'), FILES.large)
})

test('a time that no history reaches is refused, and so is mixing the past with the present', async () => {
  const { vault, folder, stores, asOf, later, recover } = await remembering([0, 1, 2, 3])
  const { keyFile } = vault
  await failsWith(recover({ asOf: asOf - DAY_MS }), 'NOT_FOUND', /was no store at that time/)
  for (const wrong of ['yesterday', '2026-02-30', Number.NaN, asOf + DAY_MS])
    await failsWith(recover({ asOf: wrong }), 'INVALID_ARGUMENT')
  await failsWith(recover({ catalog: 'postgres://127.0.0.1/x' }), 'INVALID_ARGUMENT')
  await failsWith(Vault.recover(folder, { keyFile, stores, asOf }), 'ALREADY_EXISTS', /as it is now/)
  const { into } = await recover()
  for (const other of [undefined, asOf + 1])
    await failsWith(Vault.recover(into, { keyFile, stores, asOf: other }), 'ALREADY_EXISTS', /as of/)
  expect((await Vault.recover(into, { keyFile, stores, asOf })).files).toBe(2)
  later(31 * DAY_MS)
  await failsWith(recover(), 'NOT_FOUND', /remembers only back to/)
})

test('the settings of version 2 open, with a locked key and a record of a deposit', async () => {
  const folder = join(scratch(), 'vault')
  cpSync(new URL('../fixtures/vault/as-of', import.meta.url), folder, { recursive: true })
  expect(existsSync(join(folder, 'stores/0/deposits'))).toBe(true)
  expect(JSON.parse(readFileSync(join(folder, 'settings.json'), 'utf8')).format).toBe(2)
  const vault = await opened(folder, { passphrase: PASSPHRASE })
  await expectFiles(vault, { note: Buffer.from('as it was') })
  expect(await vault.status()).toMatchObject({ ok: true, keyDeposited: true, asOf: expect.stringMatching(/^2026-/) })
  const stores = ['0', '1'].map((name) => join(folder, 'stores', name))
  expect((await Vault.recover(join(scratch(), 'again'), { passphrase: PASSPHRASE, stores })).files).toBe(1)
})
