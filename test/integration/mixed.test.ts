import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { DeleteObjectCommand, GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3'
import { expect, onTestFinished, test } from 'vitest'
import { Vault } from '../../src/index.js'
import { start } from '../support/cli.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { fileWith, serveProcess, TOKEN } from '../support/servers.js'
import { statuses } from '../support/vault.js'
import { accessKeyId, client, endpoint, keysIn, newBucket, region, secretAccessKey } from './buckets.js'

const random = seeded('mixed')
const MIB = 1 << 20
const allOk = Array(6).fill('ok')

/** Columns 0, 2 and 4 are servers, 1 and 5 are buckets, and 3 is a directory. */
async function sixStores() {
  const folder = scratch()
  const servers = await Promise.all(['a', 'b', 'c'].map((name) => serveProcess(join(folder, name))))
  const buckets = [await newBucket(), await newBucket()]
  const keys = fileWith(`[default]\naws_access_key_id=${accessKeyId}\naws_secret_access_key=${secretAccessKey}\n`)
  const [first, second] = buckets.map((name) => `s3://${name}/x?endpoint=${endpoint}&region=${region}`)
  const [a, b, c] = servers.map(({ location }) => location)
  return { folder, servers, buckets, stores: [a, first, b, join(folder, 'd'), c, `${second}&credentials-file=${keys}`] }
}

async function segmentsOf(Bucket) {
  const objects = new Map()
  for (const Key of (await keysIn(Bucket)).filter((key) => key.includes('segments/'))) {
    const { Body } = await client.send(new GetObjectCommand({ Bucket, Key }))
    objects.set(Key, Buffer.from(await Body.transformToByteArray()))
  }
  return objects
}

test('a 4+2 vault over a directory, three servers and two buckets outlives kills and damage', async () => {
  const { folder, servers, buckets, stores } = await sixStores()
  const vault = await Vault.create(join(folder, 'vault'), { stores, parity: 2, segmentRows: 64 })
  onTestFinished(() => vault.close())
  const data = Buffer.from(random.bytes(24 * MIB + 123))

  // A server is killed during a put, when it holds part of the file.
  async function* source() {
    yield data.subarray(0, 12 * MIB)
    await servers[0].stop()
    yield data.subarray(12 * MIB)
  }
  const written = await vault.put('file', source())
  expect(servers[0].lines.some(({ object, status }) => object?.startsWith('segments/') && status === 204)).toBe(true)
  expect(written).toMatchObject({ degraded: true, faults: [{ column: 0, status: 'unreachable' }] })
  expect(statuses(await vault.audit())).toEqual(allOk.with(0, 'unreachable'))
  await servers[0].restart()
  expect(statuses(await vault.audit())).toEqual(allOk.with(0, 'missing'))
  expect((await vault.repair()).ok).toBe(true)
  expect(statuses(await vault.audit({ full: true }))).toEqual(allOk)

  // Another is killed during a get.
  const chunks = []
  const faults = []
  for await (const chunk of vault.stream('file', { onFault: (fault) => faults.push(fault) })) {
    if (chunks.push(chunk) === 1) await servers[1].stop()
  }
  expect(Buffer.concat(chunks).equals(data)).toBe(true)
  expect(faults).toContainEqual(expect.objectContaining({ column: 2, status: 'unreachable' }))
  await servers[1].restart()

  // One bucket has bits flipped, and the other loses objects.
  const originals = await Promise.all(buckets.map(segmentsOf))
  for (const [Key, bytes] of [...originals[0]].slice(0, 6)) {
    const Body = bytes.map((byte, i) => (i % 4096 === 100 ? byte ^ 1 : byte))
    await client.send(new PutObjectCommand({ Bucket: buckets[0], Key, Body }))
  }
  for (const Key of [...originals[1].keys()].slice(0, 3)) {
    await client.send(new DeleteObjectCommand({ Bucket: buckets[1], Key }))
  }
  const audit = await vault.audit()
  expect(statuses(audit)).toEqual(allOk.with(1, 'corrupt').with(5, 'missing'))
  // Three stores are read, about 2 MiB of each, and the buckets also across short gaps in the sample.
  expect(audit.bytesMoved).toBeLessThan(data.length / 3)
  expect(data.equals(await vault.get('file'))).toBe(true)
  expect((await vault.repair()).repaired.map(({ column }) => column)).toEqual([1, 5])
  for (const [i, Bucket] of buckets.entries()) {
    const repaired = await segmentsOf(Bucket)
    expect([...originals[i]].filter(([key, bytes]) => !repaired.get(key)?.equals(bytes)).length).toBe(0)
  }

  // The file is restored from the four stores that were harmed, with the two others gone.
  await servers[2].stop()
  rmSync(join(folder, 'd'), { recursive: true })
  expect(data.equals(await vault.get('file'))).toBe(true)
})

test('the command recovers such a vault from its key, and prints no secret', async () => {
  const { folder, servers, stores } = await sixStores()
  let printed = ''
  const tallystick = async (vault, ...args) => {
    const { code, stdout, stderr } = await start([...args, '--vault', join(folder, vault)]).done
    printed += stdout + stderr
    return { code, stdout, stderr }
  }
  const data = Buffer.from(random.bytes(3 * MIB))
  expect(await tallystick('old', 'init', ...stores, '--parity', '2')).toMatchObject({ code: 0 })
  expect(await tallystick('old', 'put', fileWith(data), 'file')).toMatchObject({ code: 0 })
  await servers[0].stop()
  const audit = await tallystick('old', 'audit', '--json')
  expect([audit.code, statuses(JSON.parse(audit.stdout))]).toEqual([3, allOk.with(0, 'unreachable')])
  await tallystick('old', 'status')
  await tallystick('new', 'recover', '--key', join(folder, 'old', 'key'), ...random.shuffle(stores))
  expect(await tallystick('new', 'get', 'file', join(folder, 'restored'))).toMatchObject({ code: 0 })
  expect(readFileSync(join(folder, 'restored')).equals(data)).toBe(true)
  printed += JSON.stringify(servers.map(({ lines }) => lines))
  for (const secret of [TOKEN, accessKeyId, secretAccessKey, 'Warning:']) expect(printed).not.toContain(secret)
})
