import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, failsWith, named, opened, TestStore } from '../support/vault.js'

/** A 3+3 creation that fails at its last store, and cannot take back the markers that it gave the others. */
async function interrupted() {
  const folder = join(scratch(), 'vault')
  const stores = Array.from({ length: 6 }, (_, column) => new TestStore(`store-${column}`))
  for (const store of stores) store.before = (method) => method === 'delete' && Promise.reject(new Error('unplugged'))
  stores[5].fillUp()
  await failsWith(Vault.create(folder, { stores, parity: 3 }), 'STORE_FULL')
  for (const store of stores) store.comeBack()
  expect([...(await stores[0].contents()).keys()]).toEqual(['marker'])
  return { folder, stores }
}

describe('a creation that is run again', () => {
  test('makes void the markers of the first attempt, so that none can give recover another shape', async () => {
    const { folder, stores } = await interrupted()
    const old = await stores[0].contents()
    const data = seeded('create').bytes(100_000)
    const vault = await Vault.create(folder, { stores, parity: 2 })
    await vault.put('file', data)
    await vault.close()

    await stores[0].write('marker', old.get('marker'))
    const next = join(scratch(), 'next')
    const report = await Vault.recover(next, { keyFile: join(folder, 'key'), stores })
    expectBytes(await (await opened(next, { stores })).get('file'), data)
    expect(named(report)).toEqual([0])
  })

  test('can be run a third time if a store with an old marker is away', async () => {
    const { folder, stores } = await interrupted()
    stores[2].goOffline()
    await failsWith(Vault.create(folder, { stores }), 'STORE_UNREACHABLE')
    stores[2].comeBack()
    const vault = await Vault.create(folder, { stores })
    expect((await vault.audit()).ok).toBe(true)
    await vault.close()
  })
})

test('of several creations at once in one folder, one wins and keeps its data', async () => {
  const folder = join(scratch(), 'vault')
  const attempt = async () => {
    const vault = await Vault.create(folder)
    await vault.put('file', Uint8Array.of(7)).finally(() => vault.close())
    return 'created'
  }
  const outcomes = await Promise.all([1, 2, 3, 4].map(() => attempt().catch(({ code }) => code)))
  expect(outcomes.sort()).toEqual(['ALREADY_EXISTS', 'ALREADY_EXISTS', 'ALREADY_EXISTS', 'created'])
  expectBytes(await (await opened(folder)).get('file'), Uint8Array.of(7))
})
