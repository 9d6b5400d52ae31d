import { join } from 'node:path'
import { expect, test } from 'vitest'
import { Vault } from '../../src/index.js'
import { expectProcessesToShare } from '../support/processes.js'
import { scratch } from '../support/scratch.js'
import { failsWith, TestStore } from '../support/vault.js'

const catalog = process.env.TALLYSTICK_TEST_POSTGRES
if (!catalog) throw new Error('Set TALLYSTICK_TEST_POSTGRES to the URL of a PostgreSQL database that tests may use.')

test('four processes share a vault on PostgreSQL', () => expectProcessesToShare(catalog))

test('an init that failed can be run again with other stores', async () => {
  const folder = join(scratch(), 'vault')
  const stores = ['a', 'b', 'c'].map((location) => new TestStore(location))
  stores[2].goOffline()
  await failsWith(Vault.create(folder, { stores, catalog }), 'STORE_UNREACHABLE')
  const vault = await Vault.create(folder, { stores: stores.slice(0, 2), catalog })
  expect(await vault.status().finally(() => vault.close())).toMatchObject({ ok: true })
})
