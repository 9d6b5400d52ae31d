import { createHash } from 'node:crypto'
import { mkdirSync, writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest'
import { LocalTrouble } from '../../src/common/local-trouble.js'
import { Busy } from '../../src/stores/retry.js'
import { Transport } from '../../src/stores/transport.js'
import { bucketHandler, isolateAws, keysFile, SECRET, signatureOf } from '../support/bucket.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { fileWith, mockServer, open, serve, TOKEN } from '../support/servers.js'
import { directoryVault, expectBytes, opened } from '../support/vault.js'

// Waits are recorded and cut short, and the clock that measures a rotation moves on as if they had passed.
const waits = vi.hoisted(() => [])
vi.mock('node:timers/promises', async (original) => {
  const real = await original()
  return { ...real, setTimeout: (ms, ...rest) => waits.push(ms) && real.setTimeout(ms / 200, ...rest) }
})
const waited = () => waits.reduce((sum, ms) => sum + ms, 0)

beforeEach(() => {
  isolateAws()
  waits.length = 0
})
afterEach(() => {
  vi.unstubAllEnvs()
  vi.restoreAllMocks()
})

const BYTE = Uint8Array.of(1)
const read = (store, options) => store.read('a', 0, new Uint8Array(1), options)
const failure = (promise) => promise.then(() => ({ code: 'none' })).catch((error) => error)

async function bucket(refuse, options = '') {
  const { url, requests } = await mockServer(bucketHandler(refuse))
  const location = `s3://bucket/p?endpoint=${url}${options}`
  return { location, requests, store: await open(location) }
}

/** A real server behind a front that may answer in its place, and takes whichever token `refuse` lets by. */
async function server(refuse, tokenFile = fileWith(TOKEN)) {
  const real = await serve()
  const { url, requests } = await mockServer((req, res) => {
    const [status] = refuse(req) || []
    if (status) return req.resume().on('end', () => res.writeHead(status, { 'tallystick-protocol': '1' }).end('{}'))
    const headers = { ...req.headers, authorization: `Bearer ${TOKEN}` }
    const relay = (reply) => reply.pipe(res.writeHead(reply.statusCode, reply.headers))
    req.pipe(request(real.url + req.url, { method: req.method, headers }, relay).on('error', () => res.destroy()))
  })
  const location = `${url}?token-file=${tokenFile}`
  return { location, requests, store: await open(location) }
}

describe('a bucket that throttles', () => {
  test.each([
    [503, 'SlowDown'],
    [429, 'Anything'],
    [400, 'Throttling'],
    [403, 'RequestLimitExceeded'],
    [400, 'KMS.ThrottlingException'],
    [200, 'SlowDown'],
  ])('with %i %s is waited for as long as it asks', async (status, code) => {
    let left = 8
    const { store } = await bucket(() => left-- > 0 && [status, code, { 'retry-after': '7' }])
    const onDelay = vi.fn()
    await store.write('a', BYTE, { onDelay })
    expect([waits, onDelay.mock.calls.length]).toEqual([Array(8).fill(7000), 8])
  })

  test('a network that is away is waited for, and a shortage on this machine is not blamed on the bucket', async () => {
    const { store } = await bucket()
    const send = vi.spyOn(Transport.prototype, 'send')
    for (let count = 0; count < 8; count++) send.mockRejectedValueOnce(new Busy('Away.'))
    await store.write('a', BYTE)
    send.mockRejectedValueOnce(new LocalTrouble('No files.'))
    expect(await failure(read(store))).toBeInstanceOf(LocalTrouble)
  })
})

test('each call to a bucket is told of its own bytes', async () => {
  const { store } = await bucket()
  await store.write('a', new Uint8Array(300_000))
  const moved = [0, 0]
  const counting = (index) => ({ onMoved: (bytes) => (moved[index] += bytes) })
  await Promise.all([
    store.write('b', new Uint8Array(700_000), counting(0)),
    store.read('a', 0, new Uint8Array(200_000), counting(1)),
  ])
  expect([store.reportsProgress, moved]).toEqual([true, [700_000, 200_000]])
})

describe('what a bucket has corrected', () => {
  test('its region and its clock are remembered, even when the credentials are read again', async () => {
    const hour = 3_600_000
    const { store, requests } = await bucket((req) => {
      const { region, time } = signatureOf(req)
      const date = new Date(Date.now() + hour).toUTCString()
      req.socket._httpMessage.setHeader('date', date)
      if (Math.abs(time - Date.parse(date)) > hour / 4) return [403, 'RequestTimeTooSkewed']
      if (region !== 'eu-west-2') return [301, 'PermanentRedirect', { 'x-amz-bucket-region': 'eu-west-2' }]
      return req.method === 'DELETE' && [403, 'AccessDenied']
    })
    await store.write('a', BYTE)
    expect((await failure(store.delete('a'))).code).toBe('STORE_DENIED')
    await store.write('a', BYTE)
    expect(requests.map(({ method }) => method)).toEqual(['PUT', 'PUT', 'PUT', 'DELETE', 'PUT'])
  })

  test('a region that is no name of one is ignored, and corrections end', async () => {
    const odd = await bucket(() => [301, 'PermanentRedirect', { 'x-amz-bucket-region': 'a.b/c' }])
    expect([(await failure(read(odd.store))).code, odd.requests.length]).toEqual(['STORE_UNREACHABLE', 1])
    const skewed = await bucket(() => [403, 'RequestTimeTooSkewed'])
    expect([(await failure(read(skewed.store))).message, skewed.requests.length]).toEqual([
      expect.stringContaining('clock'),
      4,
    ])
  })

  test.each(['RequestTimeTooSkewed', 'AccessDenied'])(
    '%s for a request signed before a sleep is retried',
    async (code) => {
      const now = Date.now
      let sleptMs = 0
      vi.spyOn(Date, 'now').mockImplementation(() => now() + sleptMs)
      const { store, requests } = await bucket((req) => {
        sleptMs = 8 * 3_600_000
        return Date.now() - signatureOf(req).time > 900_000 && [403, code, { date: new Date(Date.now()).toUTCString() }]
      })
      await store.write('a', BYTE)
      expect(requests).toHaveLength(2)
    },
  )
})

test.each(['dualstack', 'fips'])('use_%s_endpoint does not concern a store with an endpoint', async (kind) => {
  vi.stubEnv('AWS_CONFIG_FILE', fileWith(`[default]\nuse_${kind}_endpoint = true\n`))
  expect(await read((await bucket()).store)).toBeUndefined()
  vi.stubEnv(`AWS_USE_${kind.toUpperCase()}_ENDPOINT`, 'true')
  expect(await read((await bucket()).store)).toBeUndefined()
})

test.each([
  [400, 'KMS.DisabledException', '', /\(KMS\.DisabledException\)\. Check that the bucket's KMS key/],
  [400, 'KMS.KMSInvalidStateException', '', /\(KMS\.KMSInvalidStateException\).*KMS key/],
  [403, 'AccessDenied', `${SECRET} may not perform kms:Decrypt`, /KMS key/],
  [403, 'InvalidObjectState', '', /\(InvalidObjectState\)\. The object is archived/],
  [403, 'AccessDenied', '', /Without s3:ListBucket, an object that is only absent/],
  [403, `KMS.${SECRET}`, '', /HTTP 403\. /],
  [403, 'KMS.CamelKeyException', '', /HTTP 403\. /],
])('%i %s gets its own advice, and shows no credential', async (status, code, said, advice) => {
  vi.stubEnv('AWS_ACCESS_KEY_ID', 'CamelKey')
  const { store, requests } = await bucket(() => [status, code, {}, said])
  const error = await failure(read(store))
  expect([error.code, error.message, requests.length]).toEqual(['STORE_DENIED', expect.stringMatching(advice), 1])
  expect(inspect(error, { depth: 10, showHidden: true })).not.toMatch(new RegExp(`${SECRET}|CamelKey`))
})

describe('a profile with SSO', () => {
  async function signIn(handler) {
    const [home, start] = [scratch(), 'https://start.invalid']
    const cache = join(home, '.aws', 'sso', 'cache')
    mkdirSync(cache, { recursive: true })
    const token = JSON.stringify({ accessToken: 'token', expiresAt: '2999-01-01T00:00:00Z' })
    writeFileSync(join(cache, `${createHash('sha1').update(start).digest('hex')}.json`), token)
    const settings = `sso_start_url = ${start}\nsso_region = eu-north-1\nsso_account_id = 1\nsso_role_name = r`
    vi.stubEnv('HOME', home)
    vi.stubEnv('AWS_CONFIG_FILE', fileWith(`[profile sso]\n${settings}\n`))
    vi.stubEnv('AWS_ENDPOINT_URL_SSO', (await mockServer(handler)).url)
    return bucket(undefined, '&profile=sso&region=ap-south-1')
  }

  test('signs in at sso_region, whatever the region of the bucket', async () => {
    // The portal's address is replaced, so its region shows only in the client.
    const { SSOClient } = await import('@aws-sdk/nested-clients/sso')
    const send = vi.spyOn(Object.getPrototypeOf(SSOClient.prototype), 'send')
    const roleCredentials = { accessKeyId: 'SSO', secretAccessKey: SECRET, sessionToken: 's', expiration: 4e12 }
    const { store, requests } = await signIn((_, res) => res.end(JSON.stringify({ roleCredentials })))
    await read(store)
    const portal = send.mock.contexts.find(({ config }) => config.serviceId === 'SSO')
    expect(await portal.config.region()).toBe('eu-north-1')
    expect(signatureOf(requests[0])).toMatchObject({ key: 'SSO', region: 'ap-south-1' })
  })

  test('goes through the proxy, whose failure is not a lack of credentials', async () => {
    vi.stubEnv('HTTP_PROXY', (await mockServer((_, res) => res.writeHead(407).end())).url)
    vi.stubEnv('NO_PROXY', '<-loopback>')
    const { store } = await signIn((_, res) => res.end())
    await expect(read(store)).rejects.toThrow(/cannot fetch its credentials\. The proxy .* answered HTTP 407/)
  })
})

const tokenText = (id) => id.padEnd(40, '0')
const ofKey = (refuse, code) => (req) => refuse(signatureOf(req).key, req) && [403, code]
const KINDS = [
  [
    'a credentials file',
    keysFile,
    (file, refuse) => bucket(ofKey(refuse, 'InvalidAccessKeyId'), `&credentials-file=${file}`),
  ],
  [
    'a profile',
    keysFile,
    (file, refuse) => {
      vi.stubEnv('AWS_SHARED_CREDENTIALS_FILE', file)
      return bucket(ofKey(refuse, 'ExpiredToken'), '&profile=default')
    },
  ],
  [
    'a token file',
    tokenText,
    (file, refuse) => server((req) => refuse(/[A-Z]{3,}/.exec(req.headers.authorization)[0], req) && [401], file),
  ],
]

async function vaultWith(location) {
  const folders = ['a', 'b'].map((name) => join(scratch(), name))
  return directoryVault({ stores: [location, ...folders], parity: 1 })
}

async function expectWholePut(vault) {
  const data = seeded('providers').bytes(100_000)
  expect(await vault.put('f', data)).toMatchObject({ degraded: false })
  expectBytes(await vault.get('f'), data)
  expect((await vault.audit({ full: true })).ok).toBe(true)
}

describe.each(KINDS)('with %s', (_, textOf, storeWith) => {
  beforeEach(() => {
    vi.spyOn(performance, 'now').mockImplementation(waited)
  })

  test('a put outlasts a rotation in which the file is first old and then half written', async () => {
    const file = fileWith(textOf('OLD'))
    let [isArmed, valid] = [false, 'OLD']
    const { location, requests } = await storeWith(file, (key, { method }) => {
      if (isArmed && method === 'PUT') valid = 'NEW'
      return key !== valid
    })
    const { vault } = await vaultWith(location)
    isArmed = true
    const steps = [textOf('OLD'), textOf('OLD'), '', textOf('NEW').slice(0, 20), textOf('OLD'), textOf('OLD')]
    vi.spyOn(performance, 'now').mockImplementation(() => {
      if (waits.length > 0) writeFileSync(file, steps[waits.length - 1] ?? textOf('NEW'))
      return waited()
    })
    await expectWholePut(vault)
    expect([waits.length > steps.length, requests.at(-1).headers.authorization]).toEqual([
      true,
      expect.stringContaining('NEW'),
    ])
  })

  test('credentials that are wrong from the start fail with one request', async () => {
    const { store, requests } = await storeWith(fileWith(textOf('WRONG')), () => true)
    expect([(await failure(store.write('a', BYTE))).code, requests.length, waits]).toEqual(['STORE_DENIED', 1, []])
  })

  test('credentials that are gone for good are waited for once, and new ones are still taken', async () => {
    const file = fileWith(textOf('OLD'))
    let valid = 'OLD'
    const { store } = await storeWith(file, (key) => key !== valid)
    await read(store)
    valid = 'NEW'
    expect((await failure(read(store))).code).toBe('STORE_DENIED')
    expect(waited()).toBeGreaterThanOrEqual(30_000)
    const before = waits.length
    expect([(await failure(read(store))).code, waits.length]).toEqual(['STORE_DENIED', before])
    writeFileSync(file, textOf('NEW'))
    expect(await read(store)).toBeUndefined()
  })
})

test('a half-written file does not move a bucket, and a missing permission is not waited for', async () => {
  let valid = 'OLD'
  const refuse = (req) => (signatureOf(req).key !== valid || req.method === 'DELETE') && [403, 'AccessDenied']
  const { url } = await mockServer(bucketHandler(refuse))
  const file = fileWith(`${keysFile('OLD')}endpoint_url = ${url}\n`)
  const store = await open(`s3://bucket?credentials-file=${file}`)
  await store.write('a', BYTE)
  valid = 'NEW'
  writeFileSync(file, keysFile('NEW'))
  expect(await read(store)).toBe(1)
  expect([(await failure(store.delete('a'))).code, waits]).toEqual(['STORE_DENIED', []])
})

describe.each([
  ['a bucket', bucket],
  ['a server', server],
])('a put outlasts a spell of 503 from %s', (_, storeWith) => {
  test.each([
    ['before it, at the marker', ({ url }) => url.includes('/marker')],
    ['with its first write', ({ method }) => method === 'PUT'],
  ])('that begins %s', async (_, begins) => {
    let [isArmed, hasBegun, left] = [false, false, 24]
    const { location } = await storeWith((req) => {
      hasBegun ||= isArmed && begins(req)
      return hasBegun && left-- > 0 && [503, 'SlowDown']
    })
    const { vault, folder } = await vaultWith(location)
    await vault.close()
    isArmed = true
    await expectWholePut(await opened(folder))
    expect(left).toBeLessThan(0)
  })
})
