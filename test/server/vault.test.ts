import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { toHex } from '../../src/common/codec.js'
import { Vault } from '../../src/index.js'
import { MemoryStore } from '../../src/stores/memory.js'
import { objectBytes, segmentName } from '../../src/stores/vault-objects.js'
import { encodeAnswers, encodeChallenges } from '../../src/stores/wire.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { listen, mockServer, sendForEver, serve } from '../support/servers.js'
import { statuses } from '../support/vault.js'

const random = seeded('remote vault')

/** A 2+1 vault whose first column is on a server, behind a relay that counts bytes and can be sent elsewhere. */
async function relayedVault(options = {}) {
  const server = await serve({ store: new MemoryStore() })
  const sockets = []
  const relay = { bytes: 0, target: server.url }
  const port = await listen(
    createServer((near) => {
      const far = connect(Number(new URL(relay.target).port), '127.0.0.1')
      near.pipe(far).pipe(near)
      for (const socket of [near, far]) {
        sockets.push(socket.setNoDelay())
        socket.on('error', () => {}).on('close', () => [near.destroy(), far.destroy()])
        socket.on('data', ({ length }) => {
          relay.bytes += length
        })
      }
    }),
  )
  const divert = (url) => {
    relay.target = url
    for (const socket of sockets) socket.destroy()
  }
  const stores = [server.location.replace(server.url, `http://127.0.0.1:${port}`), new MemoryStore(), new MemoryStore()]
  const vault = await Vault.create(join(scratch(), 'vault'), { stores, parity: 1, ...options })
  onTestFinished(() => vault.close())
  return { vault, server, relay, divert }
}

test('an audit through a server moves at most 16 KiB, and finds damage there', async () => {
  // With such short segments, most samples of the last file name an object of their own.
  const { vault, server, relay } = await relayedVault({ segmentRows: 2 })
  for (const size of [1, 300_000, 8 << 20]) {
    await vault.put(`${size}`, new Uint8Array(size))
    relay.bytes = 0
    expect((await vault.audit({ names: [`${size}`] })).ok).toBe(true)
    expect(relay.bytes).toBeGreaterThan(4096)
    expect(relay.bytes).toBeLessThanOrEqual(16 << 10)
  }
  for await (const { name, bytes } of server.root.list('segments/')) await server.root.write(name, random.bytes(bytes))
  expect(statuses(await vault.audit())).toEqual(['corrupt', 'ok', 'ok'])
})

test.each([
  ['the largest file', 640, (write) => ({ write, index: random.int(2 ** 21), rows: 1024 })],
  ['a file with a write for each row', 640, () => ({ write: toHex(random.bytes(16)), index: 0, rows: 1 })],
  ['a file of countless writes', 540, () => ({ write: toHex(random.bytes(16)), index: 0, rows: 1 + random.int(1024) })],
])('a challenge of %s fits 16 KiB with its answer and 1 KiB of headers', (_, count, segmentOf) => {
  const write = toHex(random.bytes(16))
  const positions = random.shuffle(Array.from({ length: 640 }, (_, i) => i + 1)).slice(0, count)
  const objects = positions.map((position) => {
    const segment = segmentOf(write)
    const samples = [{ block: random.int(segment.rows), position }]
    return { name: segmentName(segment), bytes: objectBytes(segment.rows), samples }
  })
  const request = encodeChallenges([{ alpha: random.bytes(16), objects }])
  expect(request.length + encodeAnswers([new Uint8Array(4096)]).length + 1024).toBeLessThanOrEqual(16 << 10)
})

test('a get goes round a server that hangs, without waiting for its deadline', async () => {
  const { vault, divert } = await relayedVault({ timeoutMs: 3_600_000, segmentRows: 16 })
  const data = random.bytes(1 << 20)
  await vault.put('file', data)
  const silent = await mockServer(() => {})
  divert(silent.url)
  expect(Buffer.compare(await vault.get('file'), data)).toBe(0)
  // Each was asked once: a second attempt would mean that the get had sat out the first.
  const asked = silent.requests.map(({ url, headers }) => `${url} ${headers.range}`)
  expect(asked.length).toBeGreaterThan(0)
  expect(new Set(asked).size).toBe(asked.length)
})

test.each([
  ['endless', (res) => sendForEver(res, 'x'.repeat(65536))],
  ['empty', (res) => res.end()],
  ['noise', (res) => res.end(random.bytes(4103))],
])('a server whose replies are %s is marked, and harms nothing else', async (_, finish) => {
  const { vault, server, divert } = await relayedVault()
  const data = random.bytes(300_000)
  await vault.put('file', data)
  divert((await mockServer((_, res) => finish(res.writeHead(200, { 'tallystick-protocol': '1' })))).url)
  expect(Buffer.compare(await vault.get('file'), data)).toBe(0)
  for (const report of [await vault.audit(), await vault.audit({ full: true }), await vault.repair()]) {
    expect(statuses(report)).toEqual([expect.not.stringMatching(/^ok$/), 'ok', 'ok'])
  }
  divert(server.url)
  expect((await vault.audit({ full: true })).ok).toBe(true)
})
