import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { DeleteObjectCommand } from '@aws-sdk/client-s3'
import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, memoryVault, named, opened, PAYLOAD } from '../support/vault.js'
import { describePackedCalls } from '../vault/packs-calls.js'
import { describePackDamage } from '../vault/packs-damage.js'
import { expectSameBehaviour } from '../vault/packs-differential.js'
import { client, endpoint, keysIn, newBucket, region } from './buckets.js'

const catalog = process.env.TALLYSTICK_TEST_POSTGRES
if (!catalog) throw new Error('Set TALLYSTICK_TEST_POSTGRES to the URL of a PostgreSQL database for tests.')

describePackedCalls('PostgreSQL', { catalog })
describePackDamage('PostgreSQL', { catalog })

test('a quick audit lists at most 10,000 packed files, and status counts them all', async () => {
  const { vault, stores } = await memoryVault({ catalog })
  await Promise.all(Array.from({ length: 10_001 }, (_, index) => vault.put(`${index}`, Uint8Array.of(1))))
  await stores[2].flipRows([0])
  const report = await vault.audit({ quick: true })
  expect([named(report), report.files.length, (await vault.status()).filesToRepair]).toEqual([[2], 10_000, 10_001])
})

/** A 2+1 vault in one bucket, under the prefixes 0, 1 and 2, with its catalog in PostgreSQL. */
async function bucketVault(options) {
  const Bucket = await newBucket()
  const stores = [0, 1, 2].map((column) => `s3://${Bucket}/${column}?endpoint=${endpoint}&region=${region}`)
  const vault = await Vault.create(join(scratch(), 'vault'), { stores, parity: 1, catalog, ...options })
  onTestFinished(() => vault.close())
  const keysUnder = async (prefix) => (await keysIn(Bucket)).filter((key) => key.startsWith(prefix))
  return { vault, stores, Bucket, keysUnder }
}

test('a vault on buckets that is upgraded midway answers seeded calls as one of format 1 does', async () => {
  const shape = { segmentRows: 4, keep: 2, format: 1 }
  const [first, { vault }] = [await memoryVault({ ...shape, data: 2, parity: 1 }), await bucketVault(shape)]
  const midway = () => vault.upgrade()
  await expectSameBehaviour(first.vault, vault, { seed: 'buckets', steps: 200, packedBelow: 2 * PAYLOAD, midway })
})

test('5,000 files on buckets take two packs, which are repaired, repacked and recovered into PostgreSQL', async () => {
  const { vault, stores, Bucket, keysUnder } = await bucketVault()
  const names = Array.from({ length: 5000 }, (_, index) => `d/${String(index).padStart(4, '0')}`)
  const bytesOf = (name) => seeded(name).bytes(200)
  await Promise.all(names.map((name) => vault.put(name, bytesOf(name))))
  const segments = await keysUnder('1/segments/')
  expect([segments.length, (await keysUnder('1/manifests/')).length]).toEqual([2, 2])

  for (const Key of segments) await client.send(new DeleteObjectCommand({ Bucket, Key }))
  for (const depth of [{ quick: true }, {}, { full: true }]) {
    const report = await vault.audit(depth)
    expect([named(report), report.files.filter(({ ok }) => !ok).length]).toEqual([[1], 5000])
  }
  expect(await vault.repair()).toMatchObject({ ok: true, repaired: [{ column: 1 }] })

  const kept = names.filter((_, index) => index % 2 === 0)
  await Promise.all(names.filter((_, index) => index % 2 === 1).map((name) => vault.remove(name)))
  expect((await vault.gc()).ok).toBe(true)
  expect((await keysUnder('1/segments/')).filter((key) => segments.includes(key))).toEqual([])

  // The first merges into the catalog that is there, and the second finds none.
  for (const isLost of [false, true]) {
    if (isLost) await dropCatalog(vault.folder)
    const folder = join(scratch(), 'new')
    const report = await Vault.recover(folder, { keyFile: vault.keyFile, stores, catalog })
    expect(report).toMatchObject({ ok: true, files: 2500 })
    const recovered = await opened(folder)
    expect((await collect(recovered.list())).map(({ name }) => name)).toEqual(kept)
    const read = await Promise.all(kept.map((name) => recovered.get(name)))
    expectBytes(Buffer.concat(read), Buffer.concat(kept.map(bytesOf)))
    expect([(await recovered.gc()).ok, (await recovered.audit({ full: true })).ok]).toEqual([true, true])
  }
})

async function dropCatalog(folder) {
  const { vaultId } = JSON.parse(readFileSync(join(folder, 'settings.json'), 'utf8'))
  const admin = new pg.Client(catalog)
  await admin.connect()
  await admin.query(`DROP SCHEMA tallystick_${vaultId} CASCADE`).finally(() => admin.end())
}
