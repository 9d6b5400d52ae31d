import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { startServer } from '../../src/server/index.js'
import { checkOptions } from '../../src/server/options.js'
import { ROUTES } from '../../src/server/routes.js'
import { auditorToken } from '../../src/stores/credentials.js'
import { MemoryStore } from '../../src/stores/memory.js'
import { encodeChallenges } from '../../src/stores/wire.js'
import { eventually } from '../support/eventually.js'
import { certificate, fileWith, open, rawRequest, serve, TOKEN } from '../support/servers.js'

const OTHER_AUDITOR = 'another-auditor-token-0123456789abcdef'
const CONTENT = 'private!'.repeat(512)
const challengeOn = (name) =>
  encodeChallenges([
    { alpha: new Uint8Array(16).with(0, 1), objects: [{ name, bytes: 4096, samples: [{ block: 0, position: 1 }] }] },
  ])

test("no token, a wrong one or an auditor's cannot read, list, write, delete or challenge", async () => {
  const { url, root, store, log } = await serve({ auditorTokens: [OTHER_AUDITOR] })
  await store.write('marker', Buffer.from(CONTENT))
  const calls = [
    ['GET', '/v1/objects/marker'],
    ['GET', '/v1/objects?prefix='],
    ['POST', '/v1/challenges', challengeOn('marker')],
    ['POST', '/v1/live-challenges', encodeChallenges([], true)],
    ['GET', '/v1/retention'],
    ['GET', '/v1/past/objects/marker?at=1'],
    ['GET', '/v1/past/objects?at=1&prefix='],
    ['PUT', '/v1/objects/marker', 'changed'],
    ['DELETE', '/v1/objects/marker'],
  ]
  expect(calls).toHaveLength(ROUTES.filter(({ scope }) => scope === 'owner').length)
  const wrong = [null, '', 'wrong', TOKEN.slice(0, -1), `${TOKEN}0`, TOKEN.toUpperCase(), `${TOKEN} ${TOKEN}`]
  for (const token of [...wrong, auditorToken(TOKEN), OTHER_AUDITOR]) {
    for (const [method, path, body] of calls) {
      const { status, text } = await rawRequest(url, method, path, { token, body })
      expect(status, `${token} ${method} ${path}`).toBe(wrong.includes(token) ? 401 : 403)
      expect(text).not.toMatch(/private|marker/)
    }
  }
  expect(readdirSync(root)).toEqual(['marker'])
  expect(readFileSync(join(root, 'marker'), 'utf8')).toBe(CONTENT)
  const asOwner = []
  for (const [method, path, body] of calls) asOwner.push(await rawRequest(url, method, path, { body }))
  expect(asOwner.map(({ status }) => status)).toEqual([200, 200, 200, 200, 200, 400, 400, 204, 204])
  // Which is why a challenge counts as reading.
  expect(asOwner[2].text).toContain(CONTENT)
  expect(JSON.stringify(log)).not.toMatch(/token-|0123456789/i)
})

test("the auditor's token is fixed by the owner's, since tickets hold it", () => {
  expect(auditorToken(TOKEN)).toBe('9Lbl8SZu_fJ0H2gOuh6KSqXZHBt-dxERv4Sfzrx8yeU')
})

test('health needs no token, and metrics need any', async () => {
  const { url } = await serve()
  expect(await rawRequest(url, 'GET', '/health', { token: null })).toMatchObject({ status: 200, text: '{"ok":true}' })
  const statuses = []
  for (const token of [null, auditorToken(TOKEN), TOKEN]) {
    statuses.push((await rawRequest(url, 'GET', '/metrics', { token })).status)
  }
  expect(statuses).toEqual([401, 200, 200])
})

test('no object name leaves the root', async () => {
  const { url, root, store } = await serve()
  await store.write('marker', Uint8Array.of(1))
  await store.write('a/b', Uint8Array.of(1))
  const outside = join(dirname(root), 'outside')
  writeFileSync(outside, CONTENT)
  const climbs = ['../', 'a/../../', '..%2f', '%2e%2e/', '%2e%2e%2f', '%252e%252e/', '..\\', '..%5c', '%c0%ae%c0%ae/']
  const names = [...climbs.map((climb) => `${climb}outside`), outside, encodeURIComponent(outside), 'a/b%00', '%', '']
  for (const name of [...names, 'a/./b', 'a/b/', '.tmp-1', 'nul', 'c:/outside']) {
    const replies = [
      await rawRequest(url, 'GET', `/v1/objects/${name}`),
      await rawRequest(url, 'PUT', `/v1/objects/${name}`, { body: 'changed' }),
      await rawRequest(url, 'DELETE', `/v1/objects/${name}`),
      await rawRequest(url, 'POST', '/v1/challenges', { body: challengeOn(name) }),
      await rawRequest(url, 'GET', `/v1/objects?prefix=${name}/`),
    ]
    expect(
      replies.map(({ status }) => status),
      name,
    ).toEqual([400, 400, 400, 400, 400])
  }
  expect(readFileSync(outside, 'utf8')).toBe(CONTENT)
  const everything = readdirSync(dirname(root), { recursive: true }).map((path) => path.replaceAll('\\', '/'))
  expect(everything.sort()).toEqual(['outside', 'root', 'root/a', 'root/a/b', 'root/marker'])
})

test('a failure of the store does not tell the client where it is', async () => {
  const { root, store, log } = await serve()
  const error = await store.write('a/b', Uint8Array.of(1)).catch((thrown) => thrown)
  expect(error.message).toBe('The server answered HTTP 502: STORE has no marker. Is its disk mounted?')
  await eventually(() => expect(log[0].error).toContain(root))
})

test('over TLS, a certificate that the client was not told to trust gets no token', async () => {
  const { store, location, log } = await serve({ tls: certificate() })
  await expect(store.delete('a')).rejects.toThrow(/ca-file=PATH/)
  await expect((await open(`${location}&ca-file=${fileWith(certificate().cert)}`)).delete('a')).rejects.toThrow(
    /failed/,
  )
  await expect((await open(`${location}&ca-file=absent`)).delete('a')).rejects.toThrow(/CA file .* cannot be read/)
  expect(log).toEqual([])
})

test.each([
  [{ token: undefined }, /token must hold a token of 32/],
  [{ token: 'password' }, /token must hold a token of 32/],
  [{ auditorTokens: ['password'] }, /auditorTokens must hold/],
  [{ auditorTokens: [TOKEN] }, /without the owner's token/],
  [{ tls: { cert: certificate().cert, key: certificate().key } }, /certificate and key do not work/],
  [{ tls: {} }, /tls must be/],
  [{ port: 65536 }, /port must be/],
  [{ quotaBytes: -1 }, /quotaBytes must be/],
  [{ store: {} }, /store must be/],
])('a server does not start with bad options (%#)', async (options, message) => {
  const error = await startServer({ store: new MemoryStore(), token: TOKEN, port: 0, ...options }).catch((e) => e)
  expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) })
  expect(error.message).not.toMatch(/password|owner-token/)
})

test('an address that is not loopback needs TLS or the word that a proxy encrypts', async () => {
  // Only the options are checked: nothing listens.
  const hostFor = async (options) => (await checkOptions({ store: 'unused', token: TOKEN, ...options })).host
  expect(await hostFor({})).toBe('127.0.0.1')
  for (const host of ['127.0.0.2', '::1', '[::1]']) expect(await hostFor({ host })).toMatch(/^(127\.0\.0\.2|::1)$/)
  for (const host of ['0.0.0.0', '::', '192.0.2.1', '::ffff:192.0.2.1']) {
    await expect(hostFor({ host })).rejects.toThrow(/unencrypted/)
    expect(await hostFor({ host, behindProxy: true })).toBe(host)
    expect(await hostFor({ host, tls: certificate() })).toBe(host)
  }
})
