import { once } from 'node:events'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { Budget } from '../../src/server/budget.js'
import { auditorToken } from '../../src/stores/credentials.js'
import { MemoryStore } from '../../src/stores/memory.js'
import { eventually } from '../support/eventually.js'
import { scratch } from '../support/scratch.js'
import { rawRequest, serve, TOKEN } from '../support/servers.js'

const head = (line, ...headers) =>
  [`${line} HTTP/1.1`, 'host: x', `authorization: Bearer ${TOKEN}`, ...headers, '', ''].join('\r\n')

/** A bare connection that has sent `text`. */
function sending(url, text) {
  const socket = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {})
  onTestFinished(() => void socket.destroy())
  socket.write(text)
  return socket
}

async function statusFrom(socket) {
  return Number((await once(socket, 'data')).toString().split(' ')[1])
}

async function metric(url, name) {
  const { text } = await rawRequest(url, 'GET', '/metrics', { token: auditorToken(TOKEN) })
  const line = text.split('\n').find((each) => each.startsWith(`tallystick_server_${name} `))
  return Number(line?.split(' ')[1])
}

/** A store whose writes wait until `release` is called. */
function gated() {
  const store = new MemoryStore()
  const write = store.write.bind(store)
  const gate = new Promise((resolve) => {
    store.release = resolve
  })
  store.write = (...args) => gate.then(() => write(...args))
  return store
}

describe('limits', () => {
  test('input past a limit is refused from its headers, before any of the body is sent', async () => {
    const { url } = await serve({ quotaBytes: 1000 })
    const cases = [
      [head('PUT /v1/objects/marker', `content-length: ${2 ** 26 + 1}`), 413],
      [head('PUT /v1/objects/marker', `content-length: ${2 ** 53}`), 413],
      [head('PUT /v1/objects/marker', 'content-length: 1001'), 507],
      [head('PUT /v1/objects/marker', 'transfer-encoding: chunked'), 411],
      [head('PUT /v1/objects/marker', 'content-length: 10').replace(TOKEN, 'wrong'), 401],
      [head('POST /v1/challenges', `content-length: ${2 ** 20 + 1}`), 413],
      [head('POST /v2/challenges', 'content-length: 10', 'content-type: application/json'), 400],
      [head('GET /v1/objects/marker', 'range: bytes=0-1,5-6'), 400],
      [head('GET /v1/objects/marker', 'range: bytes=5-4'), 400],
      [head('GET /v1/objects?prefix=a&prefix=b'), 400],
      [head('GET /v1/objects/marker', `x-filler: ${'x'.repeat(8192)}`), 431],
    ]
    for (const [text, status] of cases) expect(await statusFrom(sending(url, text)), text.slice(0, 150)).toBe(status)
  })

  test('a silent connection is closed, and its half of an object is not kept', async () => {
    const root = scratch()
    writeFileSync(join(root, 'marker'), 'old')
    const { url } = await serve({ store: root, idleTimeoutMs: 300 })
    const sockets = ['', 'GET /hea', `${head('PUT /v1/objects/marker', 'content-length: 10')}half`].map((text) =>
      sending(url, text).resume(),
    )
    await eventually(() => expect(sockets.every(({ destroyed }) => destroyed)).toBe(true))
    await eventually(() => expect(readdirSync(root)).toEqual(['marker']))
    expect(readFileSync(join(root, 'marker'), 'utf8')).toBe('old')
  })

  test('a request beyond the limit is told to come back', async () => {
    const held = gated()
    const { url, store } = await serve({ store: held, maxRequests: 2 })
    const writes = ['a', 'b'].map((name) => store.write(name, Uint8Array.of(1)))
    await eventually(async () => expect(await metric(url, 'active_requests')).toBe(2))
    expect(await rawRequest(url, 'GET', '/v1/objects/a')).toMatchObject({
      status: 503,
      headers: { 'retry-after': '1' },
    })
    held.release()
    await Promise.all(writes)
    expect(await store.read('a', 0, new Uint8Array(1))).toBe(1)
  })

  test('clients that vanish, pipelined or not, leave nothing held', async () => {
    const memory = new MemoryStore()
    await memory.write('large', new Uint8Array(32 << 20))
    const { url } = await serve({ store: memory })
    const sockets = [
      sending(url, head('GET /v1/objects/large').repeat(3)),
      ...[1, 2, 3].map(() => sending(url, head('PUT /v1/objects/a', `content-length: ${2 ** 26}`))),
      sending(url, head('POST /v1/challenges', 'content-length: 100')),
    ]
    await eventually(async () => expect(await metric(url, 'active_requests')).toBe(7))
    expect(await metric(url, 'buffered_bytes')).toBeLessThanOrEqual(128 << 20)
    for (const socket of sockets) socket.destroy()
    await eventually(async () => expect(await metric(url, 'active_requests')).toBe(0))
    expect(await metric(url, 'buffered_bytes')).toBe(0)
    expect(await collect(memory.list('a'))).toEqual([])
  })

  test('a budget admits in order, and forgets a task that gave up', async () => {
    const budget = new Budget(10)
    const started = []
    const finish = {}
    const impatient = new AbortController()
    const run = (name, amount, signal = new AbortController().signal) =>
      budget.run(amount, signal, () => {
        started.push(name)
        return new Promise((resolve) => {
          finish[name] = resolve
        })
      })
    const [first, second] = [run('first', 6), run('second', 6, impatient.signal), run('third', 1), run('fourth', 4)]
    await eventually(() => expect(started).toEqual(['first']))
    impatient.abort()
    await expect(second).rejects.toMatchObject({ code: 'ABORTED' })
    expect(started).toEqual(['first', 'third'])
    finish.first()
    await first
    await eventually(() => expect([started.at(-1), budget.used]).toEqual(['fourth', 5]))
  })
})

describe('a quota', () => {
  const full = { code: 'STORE_FULL', message: expect.stringContaining('quota of 1000 bytes') }

  test('counts what was there, refuses growth, and still lets objects be repaired, read and deleted', async () => {
    const before = await serve()
    await before.store.write('marker', new Uint8Array(600))
    const { url, store } = await serve({ store: before.root, quotaBytes: 1000 })
    await store.write('a', new Uint8Array(400))
    await expect(store.write('b', new Uint8Array(1))).rejects.toMatchObject(full)
    await expect(store.write('a', new Uint8Array(8 << 20))).rejects.toMatchObject(full)
    await store.write('a', new Uint8Array(400).fill(1))
    expect(await store.read('a', 0, new Uint8Array(1))).toBe(400)
    await store.delete('a')
    await store.delete('a')
    expect(await metric(url, 'stored_bytes')).toBe(600)
  })

  test('holds when writes race', async () => {
    const { url, store } = await serve({ quotaBytes: 1000 })
    await Promise.all(Array.from({ length: 8 }, () => store.write('marker', new Uint8Array(100))))
    const writes = await Promise.allSettled(
      Array.from({ length: 12 }, (_, i) => store.write(`${i}`, new Uint8Array(200))),
    )
    expect(writes.filter(({ status }) => status === 'fulfilled')).toHaveLength(4)
    expect(await metric(url, 'stored_bytes')).toBe(900)
  })
})

test('each request is logged and counted', async () => {
  const { url, store, log } = await serve()
  await store.write('marker', new Uint8Array(100))
  await store.read('marker', 10, new Uint8Array(20))
  await eventually(() => expect(log).toHaveLength(2))
  const common = { object: 'marker', scope: 'owner', client: '127.0.0.1', durationMs: expect.any(Number) }
  expect(log).toEqual([
    { ...common, route: 'write', status: 204, bytesIn: 100, bytesOut: 0 },
    { ...common, route: 'read', status: 206, bytesIn: 0, bytesOut: 20 },
  ])
  expect(await metric(url, 'sent_bytes_total')).toBe(20)
  expect(await metric(url, 'received_bytes_total')).toBe(100)
  expect(await metric(url, 'requests_total{route="read",status="206"}')).toBe(1)
})

test('a stop lets a write in progress finish, and takes nothing new', async () => {
  const held = gated()
  const { url, store, close } = await serve({ store: held })
  const idle = sending(url, '').resume()
  const writing = store.write('a', Uint8Array.of(1))
  await eventually(async () => expect(await metric(url, 'active_requests')).toBe(1))
  const closing = close()
  await eventually(() => expect(rawRequest(url, 'GET', '/health')).rejects.toThrow(/ECONNREFUSED/))
  held.release()
  await Promise.all([writing, closing, once(idle, 'close')])
  expect(await collect(held.list(''))).toEqual([{ name: 'a', bytes: 1 }])
})

test('a port that is taken is named', async () => {
  const port = Number(new URL((await serve()).url).port)
  await expect(serve({ port })).rejects.toThrow(`Cannot listen on port ${port} of 127.0.0.1: it is in use.`)
})
