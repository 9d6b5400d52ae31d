import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { ticketOwner, Vault, verifyTickets } from '../../src/index.js'
import { createChallenge } from '../../src/public-audit/index.js'
import { auditorToken } from '../../src/stores/credentials.js'
import { decodeReply, encodeReply, encodeRequest } from '../../src/tickets/proof-wire.js'
import { decodeTicket } from '../../src/tickets/ticket.js'
import { commandIn } from '../support/cli.js'
import { eventually } from '../support/eventually.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { certificate, fileWith, mockServer, rawRequest, serve, TOKEN } from '../support/servers.js'
import { failsWith, opened, statuses, TestStore } from '../support/vault.js'
import { flipped } from './support.js'

const FIXTURE = readFileSync(new URL('../fixtures/public-audit/vault-1/ticket.json', import.meta.url), 'utf8')

const withStores = (ticket, stores) => JSON.stringify({ ...JSON.parse(ticket), stores })

async function vaultOn(stores) {
  const folder = join(scratch(), 'vault')
  const vault = await Vault.create(folder, { stores, parity: 1 })
  onTestFinished(() => vault.close())
  await vault.put('secret-name', seeded(1).bytes(70_000), { public: true })
  return { vault, folder, ticket: await vault.ticket('secret-name') }
}

async function firstObject(store, prefix) {
  for await (const { name } of store.list(prefix)) return name
}

test('storage servers make the proofs, over TLS too, and the ticket holds no secret and no name', async () => {
  const tls = certificate()
  const [plain, secure] = [await serve(), await serve({ tls })]
  const { vault, ticket, folder } = await vaultOn([
    plain.location,
    `${secure.location}&ca-file=${fileWith(tls.key + tls.cert)}`,
  ])
  const { stores, statement } = JSON.parse(ticket)
  const token = auditorToken(TOKEN)
  expect(stores).toEqual([
    { location: plain.url, token },
    { location: secure.url, token, ca: tls.cert.trim() },
  ])
  expect(ticket + Buffer.from(statement.join(''), 'base64')).not.toContain('secret-name')
  await vault.close()
  rmSync(folder, { recursive: true })

  plain.log.length = 0
  const report = await verifyTickets([ticket])
  expect(report.ok).toBe(true)
  expect(report.bytesMoved).toBeLessThan(2 * 40 * 1024)
  await eventually(() => expect(plain.log.map(({ route }) => route)).toEqual(['proof']))
  const path = join(plain.root, await firstObject(plain.store, 'segments/'))
  writeFileSync(path, flipped(readFileSync(path), 5000))
  expect(statuses(await verifyTickets([ticket]))).toEqual(['corrupt', 'ok'])
})

test("an auditor's token gets fresh zero-knowledge proofs of tagged blocks under the owner's key, and nothing else", async () => {
  const server = await serve()
  const { vault, ticket } = await vaultOn([server.location, join(scratch(), 'second')])
  const { publicKey, statement } = await decodeTicket(ticket, 'It')
  const [{ write }] = statement.runs
  const token = auditorToken(TOKEN)
  const challenge = createChallenge({ samples: 1 })
  const honest = {
    ...statement,
    keyDigest: publicKey.digest,
    column: 0,
    statementDigest: new Uint8Array(32),
    challenge,
  }
  const send = (body) => rawRequest(server.url, 'POST', '/v1/proofs', { token, body })
  const group = { write, segment: 0, index: 0 }
  const ask = async (changes) =>
    decodeReply((await send(encodeRequest({ ...honest, groups: [group], ...changes }))).bytes)

  const [first, second] = [await ask({}), await ask({})]
  expect(first.proof.length).toBe(576 + 48 + 32 * (1058 + 1))
  expect(first.proof.subarray(576, 624)).not.toEqual(second.proof.subarray(576, 624))
  expect((await ask({ keyDigest: new Uint8Array(32) })).proof).toBe('other column')
  expect((await ask({ column: 1 })).proof).toBe('other column')
  expect((await ask({ groups: [{ ...group, index: 3 }] })).proof).toBe('bad object')

  await vault.put('private', new Uint8Array(70_000))
  const listed = []
  for await (const { name } of server.store.list(''))
    if (!name.includes(write) && !name.includes(statement.file)) listed.push(name)
  const idIn = (folder) => /\/([0-9a-f]{32})-/.exec(listed.find((name) => name.startsWith(folder)))[1]
  const prying = { groups: [{ ...group, write: idIn('segments/') }], file: idIn('manifests/') }
  expect(await ask(prying)).toEqual({ proof: 'no object', notices: [] })

  expect((await send(encodeRequest({ ...honest, groups: [group, group] }))).status).toBe(400)
  expect((await send(Buffer.from('junk'))).status).toBe(400)
  const segment = await firstObject(server.store, 'segments/')
  expect((await rawRequest(server.url, 'GET', `/v1/objects/${segment}`, { token })).status).toBe(403)
  expect((await rawRequest(server.url, 'POST', '/v1/challenges', { token, body: 'x' })).status).toBe(403)
})

test('a server that replays a proof, or answers with junk or without end, is corrupt', async () => {
  const server = await serve()
  const { ticket } = await vaultOn([server.location, join(scratch(), 'second')])
  let reply = null
  const liar = await mockServer(async (req, res) => {
    const body = Buffer.concat(await req.toArray())
    reply ??= (await rawRequest(server.url, 'POST', '/v1/proofs', { body })).bytes
    res.writeHead(200, { 'tallystick-protocol': '1' }).end(reply)
  })
  const check = async () => statuses(await verifyTickets([ticket.replace(server.url, liar.url)]))
  expect(await check()).toEqual(['ok', 'ok'])
  for (const next of [
    reply,
    Buffer.from('junk'),
    Buffer.alloc(1 << 20),
    encodeReply({ proof: new Uint8Array(), notices: [] }),
  ]) {
    reply = next
    expect(await check()).toEqual(['corrupt', 'ok'])
  }
})

test('a ticket says that a server must front a plain bucket, and verifying does not touch it', async () => {
  const { ticket } = await vaultOn([new TestStore('s3://bucket/x'), join(scratch(), 'second')])
  const front = expect.stringContaining('a server must front it')
  expect(JSON.parse(ticket).stores[0]).toEqual({ location: 's3://bucket/x', note: front })
  expect((await verifyTickets([ticket])).stores).toMatchObject([
    { status: 'unreachable', detail: front },
    { status: 'ok' },
  ])
})

describe('an untrusted ticket', () => {
  test("cannot make the auditor send its own token, or name the auditor's files", async () => {
    vi.stubEnv('TALLYSTICK_TOKEN', TOKEN)
    onTestFinished(() => vi.unstubAllEnvs())
    const { url, requests } = await mockServer((_, res) => res.writeHead(401, { 'tallystick-protocol': '1' }).end())
    const token = 'x'.repeat(32)
    const report = await verifyTickets([withStores(FIXTURE, [{ location: url }, { location: url, token }])])
    expect(statuses(report)).toEqual(['unreachable', 'unreachable'])
    for (const option of [`token-file=${fileWith(TOKEN)}`, 'token-env=TALLYSTICK_TOKEN']) {
      const stores = [{ location: `${url}?${option}`, token }, { location: url }]
      await failsWith(verifyTickets([withStores(FIXTURE, stores)]), 'MALFORMED', /without options/)
    }
    expect(requests.map(({ headers }) => headers.authorization)).toEqual([`Bearer ${token}`])
  })

  test('reaches no relative or network path', async () => {
    const { stores } = await verifyTickets([withStores(FIXTURE, [{ location: 'test' }, { location: `/${scratch()}` }])])
    expect(stores.map(({ detail }) => detail)).toEqual([
      expect.stringMatching(/neither/),
      expect.stringMatching(/network path/),
    ])
  })

  test('is refused with the cause if it is forged, damaged or of a later format', async () => {
    const fields = JSON.parse(FIXTURE)
    const changed = (changes) => JSON.stringify({ ...fields, ...changes })
    const forge = (lines) => [Buffer.from(flipped(Buffer.from(lines.join(''), 'base64'), -70)).toString('base64')]
    const cases = [
      [changed({ statement: forge(fields.statement) }), /statement: it does not carry the owner's signature/],
      [changed({ publicKey: forge(fields.publicKey) }), /key: it does not carry the owner's signature/],
      [changed({ statement: ['!'] }), /base64/],
      [changed({ stores: fields.stores.slice(1) }), /all 2 columns/],
      [changed({ stores: [null, 7] }), /Store 0 needs a location/],
      [FIXTURE.slice(0, 5000), /cut short/],
      ['my password', /^Ticket 1 cannot be used. It is not a ticket[^y]*ystick ticket NAME OUT" makes one.$/],
      [new Uint8Array(), /not a ticket/],
      [new Uint8Array((32 << 20) + 1), /larger than/],
    ]
    for (const [ticket, message] of cases) await failsWith(verifyTickets([ticket]), 'MALFORMED', message)
    await failsWith(verifyTickets([changed({ format: 2 })]), 'UNSUPPORTED_VERSION', /ticket has format version 2/)
    await failsWith(verifyTickets([]), 'INVALID_ARGUMENT')
  })
})

describe('the saved vault', () => {
  const path = (name) => fileURLToPath(new URL(`../fixtures/public-audit/vault-1/${name}`, import.meta.url))
  const located = (ticket) => ticket.replace(/\/mnt\/(\w)/g, (_, name) => JSON.stringify(path(name)).slice(1, -1))

  test('still passes, however its ticket was saved again, and its older ticket is still stale', async () => {
    const text = `\ufeff\r\n${located(FIXTURE).replaceAll('\n', '\r\n')}\r\n\r\n`
    const wide = Buffer.from(text, 'utf16le')
    const old = located(readFileSync(path('stale-ticket.json'), 'utf8'))
    const { files } = await verifyTickets([old, text, Buffer.from(text), wide, Buffer.from(wide).swap16()])
    expect(files).toMatchObject([{ stale: { reason: 'replaced' } }, ...new Array(4).fill({ ok: true, version: 2 })])
  })

  test('has the tags, key and notices that its key gives today', async () => {
    const root = scratch()
    const stores = ['a', 'b'].map((name) => join(root, name))
    cpSync(path(''), root, { recursive: true })
    await Vault.recover(join(root, 'vault'), { keyFile: path('key'), stores })
    const vault = await opened(join(root, 'vault'))
    expect((await vault.audit({ full: true })).ok).toBe(true)
    expect(JSON.parse(await vault.ticket('f')).statement).toEqual(JSON.parse(FIXTURE).statement)
  })
})

test('the commands: put --public, ticket, and verify with no vault', async () => {
  const [owner, auditor] = [scratch(), scratch()]
  const [run, audit] = [commandIn(owner), commandIn(auditor)]
  const ticket = join(auditor, 't')
  await run('init', 'a', 'b', '--parity', 1)
  mkdirSync(join(owner, 'docs'))
  writeFileSync(join(owner, 'docs/f'), 'content')
  expect((await run('put', 'docs', '--public')).code).toBe(0)
  expect((await run('ticket', 'docs/f', ticket, '--json')).json).toEqual({
    ok: true,
    name: 'docs/f',
    version: 1,
    ticket,
    owner: await ticketOwner(readFileSync(ticket)),
    warnings: [],
  })
  expect(await audit('verify', 't')).toMatchObject({ code: 0, stdout: expect.stringContaining('every store passed') })

  rmSync(join(owner, 'b/tags'), { recursive: true })
  const damaged = await audit('verify', 't', '-', '--json', (await run('ticket', 'docs/f', '-')).bytes)
  expect(damaged.code).toBe(3)
  expect(damaged.json).toMatchObject({
    ok: false,
    stores: [
      { location: join(owner, 'a'), status: 'ok' },
      { location: join(owner, 'b'), status: 'missing' },
    ],
    files: [{ ticket: 't' }, { ticket: '-' }],
    detectionProbability: 1,
  })
  await run('rm', 'docs/f')
  expect(await audit('verify', 't')).toMatchObject({ code: 1, stdout: expect.stringMatching(/stale.*removed/) })
})
