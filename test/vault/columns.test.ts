import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import {
  expectBytes,
  expectSameObjects,
  failsWith,
  memoryVault,
  named,
  opened,
  statuses,
  TestStore,
} from '../support/vault.js'

const random = seeded('columns')
const segmentsOf = (stores) => Promise.all(stores.map((store) => store.contents('segments/')))
const markerOf = async (store) => (await store.contents('marker')).get('marker')
const rot = (store) => store.tamper('marker', (bytes) => bytes.fill(7, 30, 34))

async function filled(data, parity, rows = 20) {
  const setup = await memoryVault({ data, parity })
  const bytes = random.bytes(rows * setup.row)
  await setup.vault.put('f', bytes)
  return { ...setup, bytes, original: await segmentsOf(setup.stores) }
}

async function recovered({ keyFile }, stores) {
  const folder = join(scratch(), 'new')
  const report = await Vault.recover(folder, { keyFile, stores })
  return { report, vault: await opened(folder, { stores }) }
}

async function expectOriginal({ stores, original }) {
  for (const [column, objects] of (await segmentsOf(stores)).entries()) expectSameObjects(objects, original[column])
}

async function expectWhole(vault, { bytes }) {
  expect((await vault.repair()).ok).toBe(true)
  expect((await vault.audit({ full: true })).ok).toBe(true)
  expect((await vault.status()).ok).toBe(true)
  expectBytes(await vault.get('f'), bytes)
}

describe.each([
  [2, 1],
  [4, 2],
])('at %i+%i', (data, parity) => {
  const last = data + parity - 1

  test('a store with a rotten marker gets the column that its bytes prove, while another is away', async () => {
    const setup = await filled(data, parity)
    const { stores } = setup
    await rot(stores[last])
    stores[0].goOffline()
    const { vault, report } = await recovered(setup, stores.toReversed())
    expect(report.stores.map(({ location }) => location)).toEqual(stores.map(({ location }) => location))
    expect(named(await vault.repair())).toEqual([0])
    stores[0].comeBack()
    await expectOriginal(setup)
    await expectWhole((await recovered(setup, stores)).vault, setup)
  })

  test('a store that was given the marker of another is read as what it is, and marked again', async () => {
    const setup = await filled(data, parity)
    const { vault, stores, bytes } = setup
    await stores[last].write('marker', await markerOf(stores[0]))
    expect((await vault.status()).stores[last]).toMatchObject({ status: 'corrupt', detail: /says column 0/ })
    stores[1].goOffline()
    expectBytes(await vault.get('f'), bytes)
    stores[1].comeBack()
    expectBytes(await (await recovered(setup, stores.toReversed())).vault.get('f'), bytes)
    await expectWhole(vault, setup)
    await expectOriginal(setup)
  })

  test('stores whose markers are all wrong, and contradict no other, lose nothing', async () => {
    const setup = await filled(data, parity)
    const { vault, stores, bytes } = setup
    const markers = await Promise.all(stores.map(markerOf))
    for (const [column, store] of stores.entries()) await store.write('marker', markers.at(column - 1))
    expectBytes(await vault.get('f'), bytes)
    await expectWhole(vault, setup)
    await expectOriginal(setup)
  })
})

test('a store whose marker and segments prove nothing gets no marker while another could be its column', async () => {
  const setup = await filled(4, 2)
  const { vault, stores } = setup
  await rot(stores[5])
  await stores[5].tamper('segments/', () => undefined)
  stores[0].goOffline()
  const before = await stores[5].contents()
  expect(statuses(await vault.repair())).toEqual(['unreachable', 'ok', 'ok', 'ok', 'ok', 'unreachable'])
  expectSameObjects(await stores[5].contents(), before)
  stores[0].comeBack()
  await expectWhole(vault, setup)
  await expectOriginal(setup)
})

describe("an object that lies on another column's store", () => {
  async function move(from, to, ending) {
    const objects = await from.contents('segments/')
    await to.tamper('segments/', (bytes, name) => (name.endsWith(ending) ? objects.get(name) : bytes))
  }

  test('is used, and is not overwritten while it is the only copy of its column', async () => {
    const setup = await filled(2, 1)
    const { vault, stores, bytes } = setup
    await move(stores[0], stores[2], '-1')
    stores[0].goOffline()
    expectBytes(await vault.get('f'), bytes)
    const before = await stores[2].contents()
    expect((await vault.repair()).stores[2].detail).toMatch(/only copy/)
    expectSameObjects(await stores[2].contents(), before)
    stores[0].comeBack()
    await expectWhole(vault, setup)
    await expectOriginal(setup)
  })

  test('is put back even if every store has one, with never more than one column lacking', async () => {
    const setup = await filled(2, 1)
    const { vault, stores, original } = setup
    for (const [column, store] of stores.entries()) {
      await store.tamper('segments/', (bytes, name) =>
        name.endsWith('-2') ? original.at(column - 1).get(name) : bytes,
      )
    }
    let fewest = 3
    for (const store of stores) {
      store.before = async (method, name) => {
        if (method !== 'read' || !name.endsWith('-2')) return
        const copies = (await segmentsOf(stores)).map((objects) => objects.get(name).toString('hex'))
        fewest = Math.min(fewest, new Set(copies).size)
      }
    }
    await expectWhole(vault, setup)
    await expectOriginal(setup)
    expect(fewest).toBe(2)
  })
})

describe('replace', () => {
  test('refuses a place without a marker that holds the only copy of another column', async () => {
    const setup = await filled(4, 2)
    const { stores } = setup
    const { vault } = await recovered(setup, stores.slice(1, 5))
    await stores[5].delete('marker')
    await failsWith(vault.replace(0, stores[5]), 'ALREADY_EXISTS', /already column 5/)
    await vault.replace(5, stores[5])
    await vault.replace(0, stores[0])
    await expectWhole(vault, setup)
    await expectOriginal(setup)
  })

  test('gives a vacant column to a store whose own was written again on a later one', async () => {
    const setup = await filled(4, 2)
    const { vault, stores } = setup
    await vault.replace(0, new TestStore('later'))
    stores[5].goOffline()
    expect((await vault.replace(5, stores[0])).ok).toBe(true)
    expectSameObjects(await stores[0].contents('segments/'), setup.original[5])
    await expectWhole(vault, setup)
  })
})
