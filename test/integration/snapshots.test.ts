import { join } from 'node:path'
import { DeleteObjectCommand } from '@aws-sdk/client-s3'
import { expect, onTestFinished, test } from 'vitest'
import { Vault } from '../../src/index.js'
import { expectProcessesToShareSnapshots } from '../crash/snapshot-processes.js'
import { expectSnapshots, plant } from '../crash/trees.js'
import { scratch } from '../support/scratch.js'
import { directoryVault, named, opened } from '../support/vault.js'
import { client, endpoint, keysIn, newBucket, region } from './buckets.js'

const catalog = process.env.TALLYSTICK_TEST_POSTGRES
if (!catalog) throw new Error('Set TALLYSTICK_TEST_POSTGRES to the URL of a PostgreSQL database for tests.')

/** A 2+1 vault in one bucket, under the prefixes 0, 1 and 2, with its catalog in PostgreSQL. */
async function bucketVault() {
  const Bucket = await newBucket()
  const stores = [0, 1, 2].map((column) => `s3://${Bucket}/${column}?endpoint=${endpoint}&region=${region}`)
  const vault = await Vault.create(join(scratch(), 'vault'), { stores, parity: 1, catalog })
  onTestFinished(() => vault.close())
  return { vault, stores, Bucket }
}

test('three processes back up, forget, restore and run gc on PostgreSQL', async () => {
  const { vault, paths } = await directoryVault({ catalog })
  await expectProcessesToShareSnapshots(vault, paths, 8)
})

test('three processes back up, forget, restore and run gc on PostgreSQL and buckets', async () => {
  const { vault, stores } = await bucketVault()
  await expectProcessesToShareSnapshots(vault, stores, 3)
})

test('snapshots on buckets are deduplicated, repaired, pruned and recovered into PostgreSQL', async () => {
  const { vault, stores, Bucket } = await bucketVault()
  const root = scratch()
  const tree = Array.from({ length: 600 }, (_, index) => `d${index % 7}/${index}`)
  const half = tree.filter((_, index) => index % 2 === 0)
  const first = await vault.backup([plant(join(root, 'source'), tree)])
  const second = await vault.backup([plant(join(root, 'source'), half)])
  expect(second.addedBytes).toBeLessThan(first.addedBytes / 20)
  const kept = new Map([[second.snapshot.id, half]])

  for (const Key of (await keysIn(Bucket)).filter((key) => key.startsWith('0/segments/')))
    await client.send(new DeleteObjectCommand({ Bucket, Key }))
  await expectSnapshots(vault, new Map([...kept, [first.snapshot.id, tree]]), root)
  for (const depth of [{ quick: true }, {}, { full: true }]) expect(named(await vault.audit(depth))).toEqual([0])
  expect(await vault.repair()).toMatchObject({ ok: true })

  await vault.forget({ keepLast: 1 })
  expect((await vault.gc()).bytesFreed).toBeGreaterThan(first.addedBytes)
  const folder = join(root, 'recovered')
  const report = await Vault.recover(folder, { keyFile: vault.keyFile, stores, catalog })
  expect(report).toMatchObject({ ok: true, snapshots: 1 })
  expect(await expectSnapshots(await opened(folder), kept, root)).toEqual([])
})
