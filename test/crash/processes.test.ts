import { test } from 'vitest'
import { expectProcessesToShare } from '../support/processes.js'
import { directoryVault } from '../support/vault.js'
import { expectProcessesToShareSnapshots } from './snapshot-processes.js'

test('four processes share a vault on SQLite', () => expectProcessesToShare())

test('three processes back up, forget, restore and run gc on SQLite', async () => {
  const { vault, paths } = await directoryVault()
  await expectProcessesToShareSnapshots(vault, paths, 2)
})
