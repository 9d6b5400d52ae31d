import { once } from 'node:events'
import { readdirSync, readFileSync, statSync } from 'node:fs'
import { request } from 'node:http'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { start } from '../support/cli.js'
import { eventually } from '../support/eventually.js'
import { scratch } from '../support/scratch.js'
import { certificate, fileWith, open, rawRequest, serveProcess, TOKEN } from '../support/servers.js'

/** Begins to write "whole" as the object `name`, and stops half-way until the server has a file open for it. */
async function halfWritten({ url, root }, name) {
  const headers = { authorization: `Bearer ${TOKEN}`, 'content-length': 5 }
  const upload = request(`${url}/v1/objects/${name}`, { method: 'PUT', headers, agent: false })
  const status = new Promise((resolve) => upload.on('response', (res) => resolve(res.statusCode)).on('error', resolve))
  upload.write('who')
  await eventually(() => expect(readdirSync(root).join()).toContain('.tmp-'))
  return () => upload.end('le') && status
}

test('serve makes a private token, keeps to its flags over TLS, and logs no secret', async () => {
  const folder = scratch()
  const { cert, key } = certificate()
  const [tokenFile, certFile] = [join(folder, 'token'), fileWith(`\ufeff${cert.replaceAll('\n', '\r\n')}`)]
  const auditors = fileWith(`${'a'.repeat(32)}\r\n\r\n${TOKEN}\r\n`)
  const flags = [
    '--tls-cert',
    certFile,
    '--tls-key',
    fileWith(key),
    '--quota',
    '1KiB',
    '--auditor-token-file',
    auditors,
  ]
  const server = await serveProcess(join(folder, 'root'), flags, tokenFile)
  if (process.platform !== 'win32') expect(statSync(tokenFile).mode & 0o777).toBe(0o600)
  const owner = await open(`${server.location}&ca-file=${certFile}`)
  const auditor = await open(`${server.url}?token-file=${fileWith(TOKEN)}&ca-file=${certFile}`)
  await owner.write('marker', new Uint8Array(1024))
  await expect(owner.write('a', new Uint8Array(1))).rejects.toMatchObject({ code: 'STORE_FULL' })
  await expect(auditor.delete('marker')).rejects.toThrow(/only for proofs/)
  await eventually(() => expect(server.lines).toHaveLength(4))
  expect(server.lines).toMatchObject([
    { event: 'listening', url: expect.stringMatching(/^https:\/\/127\.0\.0\.1:/), store: server.root },
    { event: 'request', route: 'write', status: 204, scope: 'owner', object: 'marker', bytesIn: 1024 },
    { event: 'request', route: 'write', status: 507 },
    { event: 'request', route: 'delete', status: 403, scope: 'auditor' },
  ])
  for (const token of [TOKEN, readFileSync(tokenFile, 'utf8').trim()]) {
    expect(JSON.stringify(server.lines)).not.toContain(token)
  }
})

test('a killed server keeps the old object and clears up, and a terminated one finishes its write', async () => {
  const server = await serveProcess(join(scratch(), 'root'))
  await rawRequest(server.url, 'PUT', '/v1/objects/marker', { body: 'old' })
  await halfWritten(server, 'marker')
  await server.stop('SIGKILL')
  await server.restart()
  await eventually(() => expect(readdirSync(server.root)).toEqual(['marker']))
  expect((await rawRequest(server.url, 'GET', '/v1/objects/marker')).text).toBe('old')
  // Windows has no signal that a process can outlive.
  if (process.platform === 'win32') return

  const finish = await halfWritten(server, 'marker')
  const stopped = server.stop('SIGTERM')
  await eventually(() => expect(server.lines.map(({ event }) => event)).toContain('stopping'))
  expect([await finish(), await stopped]).toEqual([204, 0])
  expect(readFileSync(join(server.root, 'marker'), 'utf8')).toBe('whole')
})

test('a log that nobody reads stops neither requests nor the exit', async () => {
  const { child, stdout } = start(['serve', 'root', '--port', 0], { cwd: scratch(), env: { TALLYSTICK_TOKEN: TOKEN } })
  await eventually(() => expect(stdout()).toContain('listening'))
  child.stdout.pause()
  const store = await open(`${JSON.parse(stdout()).url}?token-file=${fileWith(TOKEN)}`)
  await Promise.all(Array.from({ length: 800 }, () => store.delete('x'.repeat(255))))
  child.kill('SIGTERM')
  expect(await once(child, 'exit')).toEqual(process.platform === 'win32' ? [null, 'SIGTERM'] : [0, null])
})

test.each([
  ['no token', '', [], /needs a token/],
  ['a short token', 'password', [], /TALLYSTICK_TOKEN must hold a token of 32/],
  ['a certificate without its key', TOKEN, ['--tls-cert', 'cert.pem'], /go together/],
])('serve with %s is wrong usage', async (_, token, flags, message) => {
  const options = { cwd: scratch(), env: { TALLYSTICK_TOKEN: token } }
  const { code, stderr } = await start(['serve', 'root', '--port', 0, ...flags], options).done
  expect([code, stderr]).toEqual([2, expect.stringMatching(message)])
  expect(stderr).not.toContain('password')
})
