import { createServer, request } from 'node:http'
import { createServer as createSecureServer } from 'node:https'
import { connect } from 'node:net'
import { inspect } from 'node:util'
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest'
import { verifyTickets } from '../../src/index.js'
import { proxyFor } from '../../src/stores/proxy-choice.js'
import { bucketHandler, isolateAws } from '../support/bucket.js'
import { eventually } from '../support/eventually.js'
import { certificate, fileWith, listen, open, serve, TOKEN } from '../support/servers.js'
import { directoryVault } from '../support/vault.js'

const LOGIN = 'someone:s%40cret'
const BASIC = Buffer.from('someone:s@cret').toString('base64')
const tls = certificate()

beforeEach(isolateAws)
afterEach(() => vi.unstubAllEnvs())

const read = (store, options) => store.read('a', 0, new Uint8Array(1), options)

/** A proxy that leads only to loopback. With `status` it refuses everything, and with 0 it says nothing. */
async function useProxy(status) {
  const seen = []
  const proxy = createServer((req, res) => {
    seen.push(req)
    if (status !== undefined) return status && res.writeHead(status).end(req.headers['proxy-authorization'])
    const { port, pathname, search } = new URL(req.url)
    const options = { host: '127.0.0.1', port, path: pathname + search, method: req.method, headers: req.headers }
    req.pipe(request(options, (reply) => reply.pipe(res.writeHead(reply.statusCode, reply.headers))))
  }).on('connect', (req, socket) => {
    seen.push(req)
    socket.on('end', () => socket.destroy())
    if (status !== undefined) return status ? socket.end(`HTTP/1.1 ${status} ${BASIC}\r\n\r\n`) : socket.resume()
    const onward = connect(Number(req.url.split(':')[1]), '127.0.0.1').on('error', () => socket.destroy())
    socket.write('HTTP/1.1 200 OK\r\n\r\n')
    socket.pipe(onward).pipe(socket)
  })
  const address = `127.0.0.1:${await listen(proxy)}`
  for (const name of ['HTTP_PROXY', 'https_proxy']) vi.stubEnv(name, `http://${LOGIN}@${address}`)
  vi.stubEnv('NO_PROXY', '<-loopback>')
  return { proxy, seen, address }
}

const trust = () => `ca-file=${fileWith(tls.cert)}`
const bucketAt = async (scheme, server) => `s3://bucket?endpoint=${scheme}://127.0.0.1:${await listen(server)}`
const secureBucket = () => bucketAt('https', createSecureServer(tls, bucketHandler()))

describe.each([
  ['a plain server', 'PUT', async () => (await serve()).location],
  [
    'a server with TLS',
    'CONNECT',
    async () => `${(await serve({ tls })).url}?token-file=${fileWith(TOKEN)}&${trust()}`,
  ],
  ['a plain bucket', 'PUT', () => bucketAt('http', createServer(bucketHandler()))],
  ['a bucket with TLS', 'CONNECT', async () => `${await secureBucket()}&${trust()}`],
])('%s', (_, method, locate) => {
  test('is reached through the proxy, with its credentials', async () => {
    const { seen } = await useProxy()
    const store = await open(await locate())
    for (const name of ['marker', 'a']) await store.write(name, new Uint8Array(600_000))
    expect(await read(store)).toBe(600_000)
    expect([seen[0].method, seen[0].headers['proxy-authorization']]).toEqual([method, `Basic ${BASIC}`])
  })

  test.each([407, 403, 'closed'])("a proxy's failure (%s) is the proxy's, and shows no password", async (status) => {
    const { proxy, address } = await useProxy(status)
    const store = await open(await locate())
    if (status === 'closed') proxy.close()
    const error = await read(store).catch((thrown) => thrown)
    expect([error.code, error.message]).toEqual([
      'STORE_UNREACHABLE',
      expect.stringContaining(`proxy http://${address}`),
    ])
    expect(inspect(error, { depth: 10, showHidden: true })).not.toMatch(new RegExp(`someone|cret|${BASIC}`))
  })

  test('keeps its limit on connections, and drops them all when the calls are abandoned', async () => {
    const { seen } = await useProxy(0)
    const store = await open(await locate())
    const controllers = Array.from({ length: 40 }, () => new AbortController())
    const calls = controllers.map(({ signal }) => read(store, { signal }).catch(({ code }) => code))
    await eventually(() => expect(seen).toHaveLength(32))
    for (const controller of controllers) controller.abort()
    expect(new Set(await Promise.all(calls))).toEqual(new Set(['ABORTED']))
    await eventually(() => expect(seen.every(({ socket }) => socket.destroyed)).toBe(true))
  })
})

test("through a tunnel the store's certificate is still checked, and its failure is not the proxy's", async () => {
  await useProxy()
  await expect(read(await open(await secureBucket()))).rejects.toThrow(/^(?!.*proxy).*ca-file/)
})

test('tickets are verified through the proxy', async () => {
  const { vault } = await directoryVault({ stores: [(await serve()).location, (await serve()).location], parity: 1 })
  await vault.put('f', Uint8Array.of(1), { public: true })
  const ticket = await vault.ticket('f')
  const { seen } = await useProxy()
  expect((await verifyTickets([ticket])).ok).toBe(true)
  expect(seen.map(({ url }) => new URL(url).pathname)).toEqual(['/v1/proofs', '/v1/proofs'])
})

describe('the choice of a proxy', () => {
  test.each([
    ['', 'https://store.test', true],
    ['', 'https://localhost:7411', false],
    ['', 'https://127.0.0.2', false],
    ['', 'https://[::1]', false],
    ['*', 'https://store.test', false],
    ['other.test, STORE.test', 'https://a.store.test', false],
    ['.store.test', 'https://store.test', false],
    ['*.store.test', 'https://a.store.test.', false],
    ['store.test', 'https://restore.test', true],
    ['store.test:443', 'https://store.test', false],
    ['store.test:443', 'https://store.test:7411', true],
    ['192.0.2.0/25', 'https://192.0.2.127', false],
    ['192.0.2.0/25,2.128,192.0.2.0/99', 'https://192.0.2.128', true],
    ['2001:db8::/32', 'https://[2001:db8::1]', false],
    ['[2001:db8::1]:443', 'https://[2001:db8::1]', false],
  ])('with NO_PROXY=%s, %s is proxied: %s', (exempt, origin, isProxied) => {
    vi.stubEnv('HTTPS_PROXY', 'proxy.test:3128')
    vi.stubEnv('NO_PROXY', exempt)
    expect(proxyFor(origin)?.origin).toBe(isProxied ? 'http://proxy.test:3128' : undefined)
  })

  test('each scheme has its variable, and lowercase goes first', () => {
    vi.stubEnv('HTTPS_PROXY', 'http://upper.test')
    vi.stubEnv('https_proxy', 'http://lower.test')
    expect([proxyFor('https://store.test').origin, proxyFor('http://store.test')]).toEqual([
      'http://lower.test',
      undefined,
    ])
  })

  test.each(['socks5://secret@proxy.test', 'http://secret:12/34@proxy.test', 'http://secret:x#y@proxy.test'])(
    '%s is refused, and not repeated',
    (value) => {
      vi.stubEnv('HTTPS_PROXY', value)
      expect(() => proxyFor('https://store.test')).toThrow(/^HTTPS_PROXY must name(?!.*secret)/i)
    },
  )
})
