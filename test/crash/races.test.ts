import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { Vault } from '../../src/index.js'
import { append } from '../../src/vault/files/edit.js'
import { put } from '../../src/vault/files/put.js'
import { closeContext, openContext } from '../../src/vault/folder/open.js'
import { gc } from '../../src/vault/gc/gc.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, failsWith, memoryVault, TestStore } from '../support/vault.js'
import { before } from './helpers.js'

const { bytes } = seeded('races')
const [ONE, TWO] = [bytes(200_000), bytes(100)]

/** A vault that holds ONE, and a second process's view of it. */
async function twoProcesses(options = {}) {
  const made = await memoryVault({ format: 1, ...options })
  const spare = new TestStore('spare')
  await made.vault.put('file', ONE)
  const context = await openContext(made.folder, { stores: [...made.stores, spare] })
  onTestFinished(() => closeContext(context))
  return { ...made, spare, context }
}

test('a writer whose lease lapsed cannot commit what gc has taken', async () => {
  const { vault, context } = await twoProcesses()
  before(context.catalog.history, 'commit', async () => {
    await context.catalog.driver.transaction('write', (sql) => sql('UPDATE leases SET expires_at = 0'))
    expect(await vault.gc()).toMatchObject({ objectsRemoved: 6 })
  })
  await failsWith(put(context, 'file', TWO, { overwrite: true }), 'CONFLICT')
  expectBytes(await vault.get('file'), ONE)
})

test('gc does not take for damage the pages that another gc drops', async () => {
  const { vault, context } = await twoProcesses({ data: 1, parity: 1 })
  for (let count = 0; count < 70; count++) await vault.insert('file', 0, TWO)
  await vault.remove('file')
  before(context.catalog, 'page', () => vault.gc())
  expect(await gc(context)).toMatchObject({ ok: true })
})

test('gc deletes no segment while any store still has a manifest of it', async () => {
  const { vault, stores } = await twoProcesses()
  await vault.put('file', TWO, { overwrite: true })
  const order = []
  for (const store of stores) {
    store.before = async (method, name) => {
      if (method !== 'delete') return
      if (store === stores[0]) await new Promise(setImmediate)
      order.push(name.split('/')[0])
    }
  }
  await vault.gc()
  expect(order).toEqual([...Array(6).fill('manifests'), ...Array(12).fill('segments')])
})

test('a write knows that it is missing from a store that was wiped and rebuilt under it', async () => {
  const { vault, stores, context } = await twoProcesses()
  before(context.catalog.history, 'commit', async () => {
    await stores[2].restore(new Map())
    await vault.replace(2, stores[2])
  })
  expect(await put(context, 'new', TWO)).toMatchObject({ degraded: true, faults: [{ column: 2 }] })
})

test('an edit that begins during a replace does not forget what the new store lacks', async () => {
  const { vault, stores, spare, context } = await twoProcesses()
  stores[2].goOffline()
  before(context.catalog, 'placementAfter', async () => {
    spare.before = (method, name) => method === 'write' && name !== 'marker' && Promise.reject(new Error('down'))
    await vault.replace(2, spare)
    spare.comeBack()
  })
  await append(context, 'file', TWO)
  expect(await context.catalog.file(context.keys.fileId('file'))).toMatchObject({ revisions: [{ incomplete: [2] }] })
})

test('replace copies manifests last, so that recover can tell a half-filled store', async () => {
  const { vault, spare } = await twoProcesses()
  const order = []
  spare.before = (method, name) => method === 'write' && order.push(name.split('/')[0])
  await vault.replace(2, spare)
  expect(order).toEqual(['marker', 'segments', 'segments', 'manifests'])
})

test('recover prefers a store that came back to the one that stood in for it', async () => {
  const { vault, stores, spare, keyFile } = await twoProcesses()
  await vault.replace(2, spare)
  await vault.replace(2, stores[2])
  const report = await Vault.recover(join(scratch(), 'vault'), { keyFile, stores: [spare, ...stores] })
  expect(report.stores[2].location).toBe(stores[2].location)
})
