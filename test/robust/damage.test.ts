import { describe, expect, test } from 'vitest'
import { TallystickError } from '../../src/common/errors.js'
import { RobustFile } from '../../src/robust/index.js'
import { seeded } from '../support/random.js'
import { BLOCK, KEY, OpenStore, SLOT, SMALL, same, secretsOf, spliced } from './support.js'

const random = seeded('robust damage')

async function stored(size, settings = {}) {
  const [store, data] = [new OpenStore(), random.bytes(size)]
  return { store, data, file: await RobustFile.put(store, KEY, data, settings) }
}

test('no damage from one block to 20%, scattered or in a run, is both unseen and beyond repair', async () => {
  // The default code and sigma, with an audit that reads one data block in eight.
  const { store, data, file } = await stored(8192 * BLOCK, { samples: 1024 })
  const { blocks } = await secretsOf(store)
  const all = [...blocks, ...store.blocksOf(store.names('parity'))]
  const outcomes = new Set()
  for (const count of [1, 4, 13, 45, 180, 360, 720, 1792]) {
    const start = random.int(all.length - count)
    const [across, scattered] = [blocks.length - (count >> 1), random.shuffle(all).slice(0, count)]
    for (const damage of [scattered, all.slice(start, start + count), all.slice(across, across + count)]) {
      store.flip(damage)
      const detected = !(await file.audit()).ok
      const recovered = await file.read().then(
        (bytes) => same(bytes, data) || expect.fail('wrong bytes'),
        (error) => (error.code === 'DATA_LOST' ? false : Promise.reject(error)),
      )
      store.flip(damage)
      expect(detected || recovered, `${count} blocks`).toBe(true)
      outcomes.add(`${detected ? 'seen' : 'unseen'} and ${recovered ? 'healed' : 'lost'}`)
    }
  }
  expect([...outcomes]).toEqual(expect.arrayContaining(['seen and healed', 'seen and lost']))
  // The sweep would show nothing if the audit were certain to see every block.
  store.flip([blocks[0]])
  let audits = 0
  while (audits < 12 && !(await file.audit()).ok) audits++
  expect(audits).toBeLessThan(12)
})

describe('any one object', () => {
  const ruin = {
    flipped: (bytes) => bytes.with(bytes.length >> 1, bytes[bytes.length >> 1] ^ 1),
    'flipped in its version byte': (bytes) => bytes.with(4, bytes[4] ^ 2),
    deleted: () => undefined,
    emptied: () => new Uint8Array(0),
    truncated: (bytes) => bytes.slice(0, -1),
    lengthened: (bytes) => Buffer.concat([bytes, Buffer.of(0)]),
    'replaced by another': (_, other) => other,
  }

  test.each(Object.keys(ruin))('%s is found, read around and repaired', async (how) => {
    const { store: whole, data, file: first } = await stored(40 * BLOCK + 9, { groupData: 16 })
    const names = [...whole.objects.keys()]
    for (const [index, name] of names.entries()) {
      const store = whole.fork()
      const ruined = ruin[how](whole.objects.get(name), whole.objects.get(names.at(index - 1)))
      if (ruined) store.objects.set(name, ruined)
      else store.objects.delete(name)
      const file = await RobustFile.open(store, KEY, { state: first.state })
      expect(await file.audit(), name).toMatchObject({ ok: false, status: ruined ? 'corrupt' : 'missing' })
      expect(same(await file.read(), data)).toBe(true)
      expect(await file.repair()).toMatchObject({ ok: true, repairedObjects: 1 })
      expect((await file.audit()).ok).toBe(true)
      if (!name.includes('heads')) expect(same(store.objects.get(name), whole.objects.get(name))).toBe(true)
    }
  })

  test('that the disk cannot read is read around', async () => {
    const { store, data, file } = await stored(300 * BLOCK)
    for (const bad of ['marker', store.names('heads')[0], store.names('data')[1], store.names('parity')[0]]) {
      store.before = ({ kind, name }) => {
        if (kind === 'read' && name === bad) throw new TallystickError('STORE_FAULT', 'EIO')
      }
      expect(same(await file.read(), data)).toBe(true)
      expect(await file.audit()).toMatchObject({ ok: false, damagedObjects: [bad] })
    }
  })
})

test('the loss of every head is certain to be seen', async () => {
  const { store, file } = await stored(9000)
  for (const name of store.names('heads')) store.objects.get(name)[30] ^= 1
  expect(await file.audit()).toMatchObject({ ok: false, lost: [{ offset: 0, length: 9000 }] })
  await expect(RobustFile.open(store, KEY)).rejects.toMatchObject({ code: 'DATA_LOST' })
  for (const name of store.names('heads')) store.objects.delete(name)
  await expect(RobustFile.open(store, KEY)).rejects.toMatchObject({ code: 'DATA_LOST' })
})

test('a moved block, an old block and an old pool all count as damage', async () => {
  const { store, data, file } = await stored(20 * BLOCK)
  const old = store.fork()
  const patch = random.bytes(BLOCK)
  await file.update(0, patch)
  const { blocks } = await secretsOf(store)
  store.objects.set(blocks[0].name, old.objects.get(blocks[1].name).slice(0, SLOT))
  store.objects.get(blocks[1].name).copyWithin(SLOT, 2 * SLOT, 3 * SLOT)
  expect((await file.audit()).damagedBlocks).toBe(2)
  let healed = 0
  expect(same(await file.read({ onHeal: (count) => (healed += count) }), spliced(data, 0, BLOCK, patch))).toBe(true)
  expect(healed).toBe(2)
  await file.repair()
  store.objects.set(store.names('parity')[0], old.objects.get(old.names('parity')[0]))
  expect((await file.audit()).damagedBlocks).toBe(12)
})

test('beyond d losses the bytes are named, the rest is repaired, and cutting them makes the file whole', async () => {
  const { store, data, file } = await stored(200 * BLOCK, SMALL)
  const { blocks, groups } = await secretsOf(store)
  const { group } = blocks[50]
  store.flip([blocks[50], ...group.parity, groups.find((other) => other !== group).data[0]])
  const lost = [{ offset: 50 * BLOCK, length: BLOCK }]
  await expect(file.read()).rejects.toMatchObject({
    code: 'DATA_LOST',
    message: expect.stringContaining('204800 to 208895'),
  })
  expect(await file.audit({ full: true })).toMatchObject({ ok: false, damagedBlocks: 6, lost })
  expect(same(await file.read({ length: 50 * BLOCK }), data.subarray(0, 50 * BLOCK))).toBe(true)
  expect(await file.repair()).toEqual({ ok: false, repairedBlocks: 1, repairedObjects: 1, lost })
  await expect(file.reshuffle()).rejects.toMatchObject({ code: 'DATA_LOST' })
  await file.cut(50 * BLOCK, BLOCK)
  expect(same(await file.read(), spliced(data, 50 * BLOCK, BLOCK))).toBe(true)
  expect((await file.audit({ full: true })).ok).toBe(true)
})

describe('a span with two separate losses', () => {
  async function ruined() {
    const { store, data, file } = await stored(200 * BLOCK, SMALL)
    const { blocks } = await secretsOf(store)
    const damage = [...new Set([blocks[3], blocks[90], ...blocks[3].group.parity, ...blocks[90].group.parity])]
    store.flip(damage)
    expect((await file.repair()).lost).toHaveLength(2)
    return { store, data, file, damage }
  }

  test('is made whole with zeros, on request', async () => {
    const { data, file } = await ruined()
    await expect(file.cut(3 * BLOCK, BLOCK)).rejects.toMatchObject({ code: 'DATA_LOST' })
    const lost = [3, 90].map((block) => ({ offset: block * BLOCK, length: BLOCK }))
    expect(await file.repair({ zeroLost: true })).toMatchObject({ ok: true, lost })
    for (const { offset } of lost) data.fill(0, offset, offset + BLOCK)
    expect(same(await file.read(), data)).toBe(true)
    expect((await file.audit({ full: true })).ok).toBe(true)
  })

  test('is not trusted if they come back, since the store knows them, until it has been reshuffled', async () => {
    const { store, data, file, damage } = await ruined()
    store.flip(damage)
    expect(await file.audit()).toMatchObject({ ok: true, risk: 1 })
    expect(await file.repair()).toMatchObject({ ok: true, lost: [] })
    expect((await file.audit()).risk).toBeLessThan(SMALL.sigma)
    expect(damage.filter(({ name }) => store.objects.has(name))).toEqual([])
    expect(same(await file.read(), data)).toBe(true)
  })
})

test('an edit that meets damage repairs it first', async () => {
  const { store, data, file } = await stored(200 * BLOCK, SMALL)
  const { blocks } = await secretsOf(store)
  store.flip([blocks[9], blocks[9].group.parity[0]])
  await file.update(9 * BLOCK + 5, Uint8Array.of(1, 2))
  expect(same(await file.read(), spliced(data, 9 * BLOCK + 5, 2, Uint8Array.of(1, 2)))).toBe(true)
  expect((await file.audit({ full: true })).ok).toBe(true)
})

test('a store that fails only now and then gives the right bytes, and repair does not make it worse', async () => {
  const { store, data, file } = await stored(100 * BLOCK)
  const [name] = store.names('data')
  const failRead = (nth) => {
    let reads = 0
    store.before = (call) => {
      if (call.kind === 'read' && call.name === name && ++reads === nth) throw new TallystickError('STORE_FAULT', 'EIO')
    }
  }
  failRead(1)
  expect(same(await file.read(), data)).toBe(true)
  store.flip([{ name, place: 0 }])
  failRead(2)
  await expect(file.repair()).rejects.toMatchObject({ code: 'STORE_FAULT' })
  expect((await file.audit({ full: true })).damagedBlocks).toBe(1)
})

test('a store that drops what it is given fails the edit, and keeps the old version', async () => {
  const { store, data, file } = await stored(20 * BLOCK)
  const kept = new Set(store.names('data'))
  store.before = ({ name }) => name.includes('/data/') && !kept.has(name) && store.objects.delete(name)
  await expect(file.append(Uint8Array.of(1))).rejects.toMatchObject({ code: 'STORE_FAULT' })
  expect(same(await file.read(), data)).toBe(true)
})
