import { inspect } from 'node:util'
import { PutObjectCommand } from '@aws-sdk/client-s3'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { collect } from '../../src/common/async.js'
import { conforms } from '../stores/conformance.js'
import { fileWith, open, serve } from '../support/servers.js'
import { accessKeyId, client, endpoint, keysIn, newBucket, region, secretAccessKey } from './buckets.js'

afterEach(() => vi.unstubAllEnvs())

describe('a bucket', () => conforms(async () => open(`s3://${await newBucket()}`), { many: 1010 }))

describe('a server on a prefix of a bucket', () =>
  conforms(async () => (await serve({ store: `s3://${await newBucket()}/some/prefix` })).store, { many: 20 }))

test('stores under different prefixes do not see each other, or keys that are not objects', async () => {
  const Bucket = await newBucket()
  const prefixes = ['a', 'ab', "été 2026/it's (+1)*&="]
  const stores = await Promise.all(prefixes.map((prefix) => open(`s3://${Bucket}/${prefix}`)))
  for (const [i, store] of stores.entries()) await store.write('marker', new Uint8Array(i))
  expect(await keysIn(Bucket)).toEqual(prefixes.map((prefix) => `${prefix}/marker`))
  for (const Key of ['a/', 'a/Notes.TXT']) await client.send(new PutObjectCommand({ Bucket, Key, Body: 'x' }))
  for (const [i, store] of stores.entries()) {
    expect(await collect(store.list(''))).toEqual([{ name: 'marker', bytes: i }])
  }
})

test('a missing bucket is unreachable, not empty', async () => {
  const store = await open('s3://tallystick-test-never-made')
  const unreachable = { code: 'STORE_UNREACHABLE', message: expect.stringContaining('NoSuchBucket') }
  await expect(store.read('marker', 0, new Uint8Array(1))).rejects.toMatchObject(unreachable)
  await expect(store.write('marker', new Uint8Array(1))).rejects.toMatchObject(unreachable)
  await expect(collect(store.list(''))).rejects.toMatchObject(unreachable)
})

test('each store has its own credentials, and a refusal shows none of them', async () => {
  const place = `s3://${await newBucket()}?endpoint=${endpoint}&region=${region}`
  const ini = `[work]\r\naws_access_key_id = ${accessKeyId}\r\naws_secret_access_key = ${secretAccessKey}\r\n`
  vi.stubEnv('AWS_SECRET_ACCESS_KEY', 'a-wrong-secret')
  vi.stubEnv('AWS_SHARED_CREDENTIALS_FILE', fileWith(ini))
  vi.stubEnv('OTHER_ACCESS_KEY_ID', accessKeyId)
  vi.stubEnv('OTHER_SECRET_ACCESS_KEY', secretAccessKey)
  const file = fileWith(Buffer.from(`\ufeff${ini}`, 'utf16le'))
  for (const [i, option] of [
    'credentials-env=OTHER',
    'profile=work',
    `credentials-file=${file}&profile=work`,
  ].entries()) {
    await (await open(`${place}&${option}`)).write(`object-${i}`, new Uint8Array(1))
  }
  const error = await (await open(place)).write('object-3', new Uint8Array(1 << 20)).catch((thrown) => thrown)
  expect(error.code).toBe('STORE_DENIED')
  expect(inspect(error, { depth: 10, showHidden: true })).not.toMatch(new RegExp(`a-wrong-secret|${accessKeyId}`))
  expect(await keysIn(new URL(place).host)).toEqual(['object-0', 'object-1', 'object-2'])
})
