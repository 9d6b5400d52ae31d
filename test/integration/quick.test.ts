import { DeleteObjectCommand, GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3'
import { expect, test } from 'vitest'
import { damageIn, flip, printAt, putMany, quickVault } from '../support/quick.js'
import { seeded } from '../support/random.js'
import { statuses } from '../support/vault.js'
import { client, endpoint, keysIn, newBucket, region } from './buckets.js'

const catalog = process.env.TALLYSTICK_TEST_POSTGRES
if (!catalog) throw new Error('Set TALLYSTICK_TEST_POSTGRES to the URL of a PostgreSQL database for tests.')

test('a quick audit of buckets under a PostgreSQL catalog finds damage, and a quick watch heals it', async () => {
  const buckets = [await newBucket(), await newBucket(), await newBucket()]
  const locations = buckets.map((name) => `s3://${name}/x?endpoint=${endpoint}&region=${region}`)
  const { vault, row } = await quickVault({ data: 2, parity: 1, segmentRows: 256, locations, catalog })
  await vault.put('large', seeded('large').bytes(1500 * row))
  const segments = (await keysIn(buckets[0])).filter((key) => key.includes('segments/'))
  await vault.put('empty', new Uint8Array())
  const manifests = (await keysIn(buckets[2])).filter((key) => key.includes('manifests/'))
  await putMany(vault, 20)
  const fine = await vault.audit({ quick: true })
  expect(fine.ok).toBe(true)
  expect([fine.requests / 3 <= 1100, fine.bytesMoved / 3 <= 3 << 20]).toEqual([true, true])

  const object = { Bucket: buckets[0], Key: segments[0] }
  const Body = await (await client.send(new GetObjectCommand(object))).Body.transformToByteArray()
  for (let block = 0; block < 256; block++) flip(Body, printAt(Body, block))
  await client.send(new PutObjectCommand({ ...object, Body }))
  for (const Key of manifests) await client.send(new DeleteObjectCommand({ Bucket: buckets[2], Key }))
  const report = await vault.audit({ quick: true })
  expect([statuses(report), damageIn(report)]).toEqual([['corrupt', 'ok', 'missing'], { empty: [2], large: [0, 2] }])
  expect((await vault.audit({ quick: true, names: ['many'] })).ok).toBe(true)
  expect(await vault.watch({ quick: true, repair: true, once: true })).toEqual({ ok: true })
  expect((await vault.audit({ full: true })).ok).toBe(true)
})
