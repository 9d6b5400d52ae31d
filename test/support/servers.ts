import { spawn } from 'node:child_process'
import { generateKeyPairSync, sign } from 'node:crypto'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer, request } from 'node:http'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { onTestFinished } from 'vitest'
import { startServer } from '../../src/server/index.js'
import { openStore } from '../../src/stores/open.js'
import { BIN } from './cli.js'
import { scratch } from './scratch.js'

export const TOKEN = 'owner-token-for-tests-0123456789abcdef'

/** A file that lasts as long as the current test. */
export function fileWith(content, name = 'file') {
  const path = join(scratch(), name)
  writeFileSync(path, content)
  return path
}

/** The store at a location, closed when the current test ends. */
export async function open(location) {
  const store = await openStore(location)
  onTestFinished(() => store.close?.())
  return store
}

/** A storage server in this process, on loopback, with a store that talks to it. */
export async function serve(options = {}) {
  const root = options.store ?? join(scratch(), 'root')
  const log = []
  const server = await startServer({ store: root, token: TOKEN, port: 0, onRequest: (e) => log.push(e), ...options })
  onTestFinished(() => server.close())
  const location = `${server.url}?token-file=${fileWith(TOKEN)}`
  return { ...server, root, log, location, store: await open(location) }
}

/** `tallystick serve` as a process of its own, on loopback. `restart` brings it back at the same address. */
export async function serveProcess(root, args = [], tokenFile = fileWith(TOKEN)) {
  const server = { root, lines: [] }
  const start = async (port) => {
    const flags = ['--port', port, '--token-file', tokenFile, ...args]
    const child = spawn(process.execPath, [BIN, 'serve', root, ...flags], { stdio: ['ignore', 'pipe', 'pipe'] })
    const stderr = child.stderr.toArray()
    const exited = once(child, 'close')
    server.stop = async (signal = 'SIGKILL') => {
      child.kill(signal)
      return (await exited)[0]
    }
    server.url = await new Promise((resolve, reject) => {
      exited.then(async ([code]) => reject(new Error(`The server exited with ${code}: ${await stderr}`)))
      createInterface({ input: child.stdout }).on('line', (text) => {
        const line = JSON.parse(text)
        server.lines.push(line)
        if (line.event === 'listening') resolve(line.url)
      })
    })
  }
  onTestFinished(() => server.stop())
  await start('0')
  server.location = `${server.url}?token-file=${tokenFile}`
  server.restart = () => start(new URL(server.url).port)
  return server
}

/** Listens on a free loopback port until the current test ends. */
export async function listen(server) {
  const sockets = new Set()
  server.on('connection', (socket) => sockets.add(socket.on('error', () => {})))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  return server.address().port
}

/** An HTTP server that does whatever `handler` says. `requests` records what it was asked. */
export async function mockServer(handler) {
  const requests = []
  const port = await listen(createServer((req, res) => handler(req, res, requests.push(req))))
  return { url: `http://127.0.0.1:${port}`, requests }
}

/** Writes `chunk` until the connection is dropped. */
export function sendForEver(res, chunk) {
  const more = () => {
    while (!res.destroyed && res.write(chunk));
  }
  res.on('drain', more)
  more()
}

/** One request with its path exactly as given, on a connection of its own. */
export function rawRequest(url, method, path, { token = TOKEN, headers = {}, body } = {}) {
  const authorization = token === null ? {} : { authorization: `Bearer ${token}` }
  return new Promise((resolve, reject) => {
    const options = { method, path, agent: false, headers: { connection: 'keep-alive', ...authorization, ...headers } }
    const req = request(url, options, async (res) => {
      const bytes = Buffer.concat(await res.toArray())
      req.destroy()
      resolve({ status: res.statusCode, headers: res.headers, bytes, text: bytes.toString() })
    })
    req.on('error', reject).end(body)
  })
}

function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => (typeof part === 'string' ? Buffer.from(part, 'latin1') : part)))
  const length = body.length < 128 ? [body.length] : [0x82, body.length >> 8, body.length & 255]
  return Buffer.concat([Buffer.of(tag, ...length), body])
}

/** A self-signed certificate for 127.0.0.1, so that no private key has to be committed. */
export function certificate() {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519')
  const ed25519 = der(0x30, der(6, '\x2b\x65\x70'))
  const name = der(0x30, der(0x31, der(0x30, der(6, '\x55\x04\x03'), der(12, 'test'))))
  const validity = der(0x30, der(0x17, '200101000000Z'), der(0x18, '99991231235959Z'))
  const altName = der(0x30, der(6, '\x55\x1d\x11'), der(4, der(0x30, der(0x87, '\x7f\0\0\x01'))))
  const spki = publicKey.export({ type: 'spki', format: 'der' })
  const version = der(0xa0, der(2, '\x02'))
  const signed = der(0x30, version, der(2, '\x01'), ed25519, name, validity, name, spki, der(0xa3, der(0x30, altName)))
  const base64 = der(0x30, signed, ed25519, der(3, '\0', sign(null, signed, privateKey))).toString('base64')
  return {
    cert: `-----BEGIN CERTIFICATE-----\n${base64.match(/.{1,64}/g).join('\n')}\n-----END CERTIFICATE-----\n`,
    key: privateKey.export({ type: 'pkcs8', format: 'pem' }),
  }
}
