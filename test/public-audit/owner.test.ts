import { createHash } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { ticketOwner, verifyTickets } from '../../src/index.js'
import { commandIn } from '../support/cli.js'
import { scratch } from '../support/scratch.js'
import { failsWith, memoryVault } from '../support/vault.js'

async function issued() {
  const { vault, stores } = await memoryVault({ data: 1, parity: 1 })
  await vault.put('f', new Uint8Array(10), { public: true })
  return { stores, ticket: await vault.ticket('f') }
}

test("a fingerprint is accepted however it was pasted, and another owner's ticket reaches no store", async () => {
  const [{ stores, ticket }, other] = [await issued(), await issued()]
  const owner = await ticketOwner(ticket)
  expect(owner).toBe(createHash('sha256').update(JSON.parse(ticket).publicKey.join(''), 'base64').digest('hex'))
  const fours = owner.match(/..../g)
  for (const pasted of [`\ufeff ${fours.join('\u00a0').toUpperCase()}\r\n`, fours.join(':'), fours.join('-\u200b')]) {
    expect(await verifyTickets([ticket], { stores, owner: pasted })).toMatchObject({ ok: true, files: [{ owner }] })
  }

  stores[0].bytesRead = 0
  await failsWith(verifyTickets([ticket, other.ticket], { stores, owner }), 'WRONG_KEY', /Ticket 2 is another owner's/)
  for (const wrong of ['', null, 7, owner.slice(1), `${owner}0`, `g${owner.slice(1)}`]) {
    await failsWith(verifyTickets([ticket], { stores, owner: wrong }), 'INVALID_ARGUMENT', /64 hexadecimal digits/)
  }
  expect(stores[0].bytesRead).toBe(0)
  await failsWith(ticketOwner(undefined), 'INVALID_ARGUMENT')
})

test('ticket prints the fingerprint, and verify --owner insists on it', async () => {
  const folder = scratch()
  const run = commandIn(folder)
  await run('init', 'a', 'b', '--parity', 1)
  writeFileSync(join(folder, 'f'), 'content')
  await run('put', 'f', '--public')
  const piped = await run('ticket', 'f', '-')
  const owner = await ticketOwner(piped.stdout)
  expect(piped.stderr).toContain(owner)
  expect((await run('ticket', 'f', 't')).stdout).toContain(`Owner's fingerprint: ${owner}`)

  expect((await run('verify', 't', '--owner', ` ${owner.toUpperCase()}`)).code).toBe(0)
  expect(await run('verify', 't', '--owner', '0'.repeat(64), '--json')).toMatchObject({
    code: 1,
    json: { error: { code: 'WRONG_KEY', message: expect.stringContaining(owner) } },
  })
  expect((await run('verify', 't', '--owner', '')).code).toBe(2)
})
