import { execFile } from 'node:child_process'
import { createServer } from 'node:net'
import { inspect, promisify } from 'node:util'
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest'
import { collect } from '../../src/common/async.js'
import { withDeadline } from '../../src/stores/deadline.js'
import { HttpStore } from '../../src/stores/http.js'
import { encodeAnswers } from '../../src/stores/wire.js'
import { eventually } from '../support/eventually.js'
import { fileWith, listen, mockServer, open, sendForEver, serve, TOKEN } from '../support/servers.js'

const KEY_ID = 'AKIDFORTESTS'
const SECRET = 'secret-key-for-tests'
const OURS = { 'tallystick-protocol': '1' }

beforeEach(() => {
  const empty = fileWith('')
  const variables = { AWS_ACCESS_KEY_ID: KEY_ID, AWS_SECRET_ACCESS_KEY: SECRET, TALLYSTICK_TOKEN: TOKEN }
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value)
  for (const name of ['AWS_CONFIG_FILE', 'AWS_SHARED_CREDENTIALS_FILE']) vi.stubEnv(name, empty)
  for (const name of ['AWS_PROFILE', 'AWS_REGION', 'AWS_DEFAULT_REGION', 'AWS_SESSION_TOKEN']) vi.stubEnv(name, '')
})
afterEach(() => vi.unstubAllEnvs())

const server = (url) => url
const bucket = (url) => `s3://bucket/p?endpoint=${url}`
const xmlError = (code, message = '') => `<Error><Code>${code}</Code><Message>${message}</Message></Error>`
const send = (status, headers, body) => (_, res) => res.writeHead(status, { ...OURS, ...headers }).end(body)
const endless =
  (status, headers, chunk = 'x'.repeat(65536)) =>
  (_, res) =>
    sendForEver(res.writeHead(status, { ...OURS, ...headers }), chunk)
const range = (text) => ({ 'content-range': `bytes ${text}` })
const good = send(206, range('10-13/100'), 'good')

async function against(locationOf, handler) {
  const { url, requests } = await mockServer(handler)
  return { store: await open(locationOf(url)), requests }
}

const read = (store, options) => store.read('a', 10, new Uint8Array(4), options)
const failure = (promise) => promise.then((value) => ({ code: `resolved to ${value}` })).catch((error) => error)

describe.each([
  ['a server', server],
  ['a bucket', bucket],
])('from %s', (_, locationOf) => {
  test.each([
    ['the whole object', send(200, { 'content-length': 100 }, 'x'.repeat(100))],
    ['another range', send(206, range('0-3/100'), 'evil')],
    ['a longer range', send(206, range('10-14/100'), 'evil!')],
    ['a shorter range', send(206, range('10-12/100'), 'evi')],
    ['a range past the end', send(206, range('10-13/12'), 'evil')],
    ['an absurd size', send(206, range('10-13/1e99'), 'evil')],
    ['no range', send(206, {}, 'evil')],
    ['more than it announces', send(206, range('10-13/100'), 'evil!')],
    ['less than it announces', send(206, range('10-13/100'), 'evi')],
    ['an endless body', endless(206, range('10-13/100'))],
  ])('a read that gets %s is a fault, which touches no other byte and no later read', async (_, handler) => {
    const { store } = await against(locationOf, (req, res, count) => (count === 1 ? handler : good)(req, res))
    const around = Buffer.from('<....>')
    expect((await failure(store.read('a', 10, around.subarray(1, 5)))).code).toBe('STORE_FAULT')
    expect(around.toString()).toMatch(/^<....>$/)
    expect(await store.read('a', 10, around.subarray(1, 5))).toBe(100)
    expect(around.toString()).toBe('<good>')
  })

  test('a busy reply and a lost connection are retried', async () => {
    const cut = (_, res) => res.writeHead(206, { ...OURS, ...range('10-13/100') }).write('ev', () => res.destroy())
    const steps = [send(503), cut, good]
    const { store } = await against(locationOf, (req, res, count) => steps[count - 1](req, res))
    const into = Buffer.alloc(4)
    expect([await store.read('a', 10, into), into.toString()]).toEqual([100, 'good'])
  })

  test('a refusal is not retried, and does not repeat a credential that it quotes', async () => {
    const { store, requests } = await against(locationOf, (req, res) => {
      const message = `${req.headers.authorization}\u001b[2J`
      send(403, {}, locationOf === server ? JSON.stringify({ message }) : xmlError(KEY_ID, message))(req, res)
    })
    const error = await failure(read(store))
    expect([error.code, requests.length]).toEqual(['STORE_DENIED', 1])
    const shown = inspect(error, { depth: 10, showHidden: true })
    for (const secret of [TOKEN, KEY_ID, SECRET, '\u001b']) expect(shown).not.toContain(secret)
  })

  test('a redirect is not followed', async () => {
    const elsewhere = await mockServer(good)
    const { store } = await against(locationOf, send(307, { location: elsewhere.url }))
    expect((await failure(read(store))).code).toBe('STORE_UNREACHABLE')
    expect(elsewhere.requests).toEqual([])
  })

  test('some other web server is not an empty store, and does not take writes', async () => {
    const { store } = await against(locationOf, (req, res) => {
      req.resume().on('end', () => res.writeHead(req.url.endsWith('/a') ? 404 : 200).end('<html><p>Hello</p></html>'))
    })
    const calls = [read(store), store.write('b', Uint8Array.of(1)), collect(store.list(''))]
    for (const { code } of await Promise.all(calls.map(failure))) expect(code).toMatch(/^STORE_(UNREACHABLE|FAULT)$/)
  })

  test.each([200, 400, 404])('an endless reply with status %i ends every kind of call', async (status) => {
    const { store } = await against(locationOf, endless(status))
    const calls = [read(store), store.write('a', Uint8Array.of(1)), store.delete('a'), collect(store.list(''))]
    for (const { code } of await Promise.all(calls.map(failure))) expect(code).toMatch(/^STORE_(UNREACHABLE|FAULT)$/)
  })

  test('what is not HTTP, and a closed port, are unreachable', async () => {
    const babbler = createServer((socket) => socket.end('SSH-2.0-x\r\n\r\n'))
    const store = await open(locationOf(`http://127.0.0.1:${await listen(babbler)}`))
    expect((await failure(read(store))).code).toBe('STORE_UNREACHABLE')
    babbler.close()
    expect((await failure(read(store))).message).toMatch(/ECONNREFUSED/)
  })

  test('a trickle meets the deadline, and its connection is dropped', async () => {
    const { store, requests } = await against(locationOf, (req, res, count) => {
      if (count === 1) return good(req, res)
      res.writeHead(206, { ...OURS, ...range('10-13/100') }).write('e')
    })
    await read(store)
    expect((await failure(read(withDeadline(store, 200)))).message).toBe('No answer in 200 ms.')
    await eventually(() => expect(requests.slice(1).every(({ socket }) => socket.destroyed)).toBe(true))
  })

  test('a write that is accepted before it is read is a fault, and what the buffer holds next is not sent', async () => {
    let sawNext = false
    let closed: Promise<unknown>
    const hasty = createServer((socket) => {
      closed = new Promise((resolve) => socket.on('close', resolve))
      socket.once('data', () => socket.write('HTTP/1.1 204 OK\r\ntallystick-protocol: 1\r\netag: "x"\r\n\r\n'))
      socket.on('data', (chunk) => {
        sawNext ||= chunk.includes(0xff)
      })
    })
    const store = await open(locationOf(`http://127.0.0.1:${await listen(hasty)}`))
    const data = new Uint8Array(32 << 20)
    const error = await failure(store.write('a', data))
    data.fill(0xff)
    await closed
    expect([error.code, sawNext]).toEqual(['STORE_FAULT', false])
  })

  test('more abandoned calls than connections leave the store usable', async () => {
    let hangs = true
    const { store, requests } = await against(locationOf, (req, res) => hangs || good(req, res))
    const controllers = Array.from({ length: 80 }, () => new AbortController())
    const calls = controllers.map(({ signal }) => failure(read(store, { signal })))
    await eventually(() => expect(requests).toHaveLength(32))
    for (const controller of controllers) controller.abort()
    expect(new Set((await Promise.all(calls)).map(({ code }) => code))).toEqual(new Set(['ABORTED']))
    hangs = false
    expect(await Promise.all(controllers.map(() => read(store)))).toEqual(Array(80).fill(100))
  })

  test('an abandoned call does not keep the process alive', async () => {
    const port = await listen(createServer())
    const script = `
      const { openStore } = await import('${new URL('../../dist/stores/open.js', import.meta.url)}')
      for (const location of process.argv.slice(1)) {
        const store = await openStore(location)
        const call = () => store.read('a', 0, new Uint8Array(1), { signal: AbortSignal.timeout(200) })
        const errors = await Promise.all(Array.from({ length: 40 }, () => call().catch((error) => error.code)))
        console.log(...new Set(errors))
      }
      setTimeout(() => console.log('still alive'), 5000).unref()`
    const locations = ['http', 'https'].map((scheme) => locationOf(`${scheme}://127.0.0.1:${port}`))
    const output = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', script, ...locations])
    expect(output).toEqual({ stdout: 'ABORTED\nABORTED\n', stderr: '' })
  })
})

describe('from a server', () => {
  const challenges = [{ alpha: new Uint8Array(16), objects: [] }]
  const answer = encodeAnswers([new Uint8Array(4096)])

  test.each([
    ['short', send(200, {}, answer.subarray(0, -1))],
    ['followed by more', send(200, {}, Buffer.concat([answer, Buffer.of(0)]))],
    ['too few', send(200, {}, encodeAnswers([]))],
    ['too many', send(200, {}, encodeAnswers(['missing', 'missing']))],
    ['of another version', send(200, {}, answer.with(4, 9))],
    ['endless', endless(200)],
  ])('answers that are %s are a fault', async (_, handler) => {
    const { store } = await against(server, handler)
    expect((await failure(store.respond(challenges))).code).toBe('STORE_FAULT')
  })

  test('a listing that is cut short, or strays from its prefix, is a fault', async () => {
    for (const body of ['a/1 5\n', 'b/1 5\n\n', 'a/../b 5\n\n', 'a/1 -5\n\n', 'a/1 5\n\na/2 5\n']) {
      const { store } = await against(server, send(200, {}, body))
      expect((await failure(collect(store.list('a/')))).code, body).toBe('STORE_FAULT')
    }
  })

  test('another protocol version is refused by name', async () => {
    const { store } = await against(server, send(404, { 'tallystick-protocol': '2, 3' }))
    await expect(read(store)).rejects.toThrow('speaks protocol version 2, 3, and this release speaks version 1')
  })

  test('a wrong path is not an empty store', async () => {
    const store = await open(`${(await serve()).url}/typo`)
    await expect(read(store)).rejects.toMatchObject({
      code: 'STORE_UNREACHABLE',
      message: expect.stringMatching(/no such route/),
    })
  })

  test('silence is retried, and retries end', async () => {
    const { url, requests } = await mockServer(
      (req, res, count) => count > 1 && send(502, { 'tallystick-protocol': '' })(req, res),
    )
    const store = new HttpStore(url, { token: () => TOKEN, idleMs: 300 })
    onTestFinished(() => store.close())
    expect([(await failure(read(store))).code, requests.length]).toEqual(['STORE_UNREACHABLE', 5])
  })
})

describe('from a bucket', () => {
  const page = (key, more) =>
    `<ListBucketResult><IsTruncated>${more}</IsTruncated><NextContinuationToken>t</NextContinuationToken>
     <Contents><Key>${key}</Key><Size>1</Size></Contents></ListBucketResult>`

  test('a listing that circles, or strays from its prefix, is a fault', async () => {
    for (const body of [page('p/a', true), page('q/a', false)]) {
      const { store } = await against(bucket, send(200, {}, body))
      expect((await failure(collect(store.list('')))).code).toBe('STORE_FAULT')
    }
  })

  test('a quota is a full store', async () => {
    const { store } = await against(bucket, send(403, {}, xmlError('QuotaExceeded')))
    expect((await failure(store.write('a', Uint8Array.of(1)))).code).toBe('STORE_FULL')
  })

  test('each store signs with its own keys and region, at its own endpoint', async () => {
    const { url, requests } = await mockServer(good)
    const keys = (id) => `aws_access_key_id = ${id}\r\naws_secret_access_key = ${SECRET}\r\n`
    vi.stubEnv('AWS_ENDPOINT_URL', url)
    vi.stubEnv('AWS_SHARED_CREDENTIALS_FILE', fileWith(`[work]\n${keys('PROFILE')}`))
    vi.stubEnv('AWS_CONFIG_FILE', fileWith(`[profile work]\nregion = b\nendpoint_url = ${url}/work\n`))
    vi.stubEnv('B2_ACCESS_KEY_ID', 'VARIABLE')
    vi.stubEnv('B2_SECRET_ACCESS_KEY', SECRET)
    const text = `\ufeff# keys\r\n[default]\r\n${keys('FILE')}\r\n[two]\r\n${keys('SECOND')}region=c ; near\r\n`
    const file = `credentials-file=${fileWith(Buffer.from(text, 'utf16le'))}`
    for (const options of ['', 'credentials-env=B2&region=a', 'profile=work', file, `${file}&profile=two`]) {
      await read(await open(`s3://bucket?${options}`))
    }
    const signer = ({ headers }) => /Credential=(\w+)\/\d+\/([\w-]+)/.exec(headers.authorization).slice(1).join(' ')
    expect(requests.map((req) => `${signer(req)} ${req.url.split('?')[0]}`)).toEqual([
      `${KEY_ID} us-east-1 /bucket/a`,
      'VARIABLE a /bucket/a',
      'PROFILE b /work/bucket/a',
      'FILE us-east-1 /bucket/a',
      'SECOND c /bucket/a',
    ])
  })

  test('missing credentials fail each call with the cause, and nothing else is tried', async () => {
    const { url, requests } = await mockServer(good)
    // The link of the SDK's own chain that comes just before the instance metadata address.
    vi.stubEnv('AWS_CONTAINER_CREDENTIALS_FULL_URI', `${url}/credentials`)
    const cases = [
      ['credentials-env=NONE', /NONE_ACCESS_KEY_ID and NONE_SECRET_ACCESS_KEY/],
      ['credentials-file=absent', /absent" cannot be read/],
      [`credentials-file=${fileWith('[other]')}`, /needs aws_access_key_id/],
      ['profile=absent', /profile "absent" gives no credentials/],
      ['', /Set AWS_ACCESS_KEY_ID/],
    ]
    for (const [option, message] of cases) {
      if (option === '') vi.stubEnv('AWS_ACCESS_KEY_ID', '')
      const error = await failure(read(await open(`${bucket(url)}&${option}`)))
      expect(error).toMatchObject({ code: 'STORE_DENIED', message: expect.stringMatching(message) })
    }
    expect(requests).toEqual([])
  })
})
