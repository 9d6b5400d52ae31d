import { readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { RobustFile } from '../../src/robust/index.js'
import { decodeState, encodeState } from '../../src/robust/owner-state.js'
import { seeded } from '../support/random.js'
import { BLOCK, KEY, OpenStore, outage, SMALL, same, secretsOf, spliced } from './support.js'

const random = seeded('robust revealed')
const isHeadWrite = ({ kind, name }) => kind === 'write' && name.includes('/heads/')
const copyOf = (objects) => new Map([...objects].map(([name, bytes]) => [name, bytes.slice()]))
const riskWith = async (store, state) => (await (await RobustFile.open(store, KEY, { state })).audit()).risk

/** A file in which block 50 is beyond repair, and block `healable` is damaged but can be rebuilt. */
async function withLoss(count = 200) {
  const [store, data] = [new OpenStore(), random.bytes(count * BLOCK)]
  const owner = { saved: undefined }
  const onState = async (state) => {
    await new Promise((resolve) => setImmediate(resolve))
    owner.saved = state
  }
  const file = await RobustFile.put(store, KEY, data, { ...SMALL, onState })
  const { blocks } = await secretsOf(store)
  const sound = copyOf(store.objects)
  const healable = blocks.findIndex(({ group }) => group !== blocks[50].group)
  store.flip([blocks[50], ...blocks[50].group.parity, blocks[healable]])
  const undoDamage = () => {
    for (const [name, bytes] of sound) if (!name.includes('/heads/')) store.objects.set(name, bytes.slice())
  }
  const isWriteBack = ({ kind, name }) => kind === 'write' && sound.has(name)
  return { store, data, file, owner, blocks, sound, healable, undoDamage, isWriteBack }
}

const READERS = {
  'a read that fails': ({ file }) => file.read(),
  'a read that heals another block': ({ file, healable }) => file.read({ offset: healable * BLOCK, length: 1 }),
  'a stream': ({ file }) => file.stream().toArray(),
  'a full audit': ({ file }) => file.audit({ full: true }),
}
const WRITERS = {
  'an edit of part of a block': ({ file }) => file.update(50 * BLOCK + 1, Uint8Array.of(1)),
  'an edit of a whole block': ({ file, healable }) => file.update(healable * BLOCK, new Uint8Array(BLOCK)),
  'a wide edit': ({ file }) => file.update(100 * BLOCK, new Uint8Array(40 * BLOCK)),
  'a reshuffle': ({ file }) => file.reshuffle(),
  'a repair': ({ file }) => file.repair(),
}

describe.each(Object.entries({ ...READERS, ...WRITERS }))('a loss found by %s', (name, act) => {
  const isWriter = name in WRITERS

  test('makes the risk 1 until a repair has drawn new groups', async () => {
    const lossy = await withLoss()
    const { store, file, data, owner } = lossy
    const calls = await store.watch(() => act(lossy).catch((error) => expect(error.code).toBe('DATA_LOST')))
    expect(calls.some(({ kind }) => kind === 'write')).toBe(isWriter)
    expect(calls.some(lossy.isWriteBack)).toBe(name === 'a repair')
    lossy.undoDamage()
    expect(await file.audit()).toMatchObject({ ok: true, risk: 1 })
    expect(await riskWith(store, owner.saved)).toBe(1)
    if (isWriter) expect(await riskWith(store, undefined)).toBe(1)

    const next = await RobustFile.open(store, KEY, { state: owner.saved })
    expect((await next.repair()).ok).toBe(true)
    expect((await next.audit()).risk).toBeLessThan(SMALL.sigma)
    expect([next.state.length, next.state[4], same(await next.read(), data)]).toEqual([42, 1, true])
  })

  test('is not forgotten if the store refuses every head from then on, and nothing is written back', async () => {
    const lossy = await withLoss()
    const { store, owner } = lossy
    const surveyed = () => store.log.some(({ kind, name }) => kind === 'read' && name.includes('/parity/'))
    store.before = (call) => isHeadWrite(call) && surveyed() && Promise.reject(outage())
    const calls = await store.watch(() => act(lossy).catch(() => {}))
    expect(calls.filter(lossy.isWriteBack)).toEqual([])
    lossy.undoDamage()
    expect(await riskWith(store, owner.saved)).toBe(1)
  })
})

test.each([false, true])('a repair saves the state, then the head, then blocks (zeroLost: %s)', async (zeroLost) => {
  const { store, file, owner, sound, isWriteBack } = await withLoss()
  // What a crash at each of these moments would leave.
  const crashes = []
  store.before = (call) => {
    if (isHeadWrite(call) || isWriteBack(call)) crashes.push({ call, state: owner.saved, left: store.fork() })
  }
  await file.repair({ zeroLost })
  const writeBacks = crashes.filter(({ call }) => isWriteBack(call))
  expect(writeBacks.length).toBeGreaterThan(0)
  for (const { left } of writeBacks) expect(await riskWith(left, undefined)).toBe(1)
  for (const { state } of crashes) {
    const rolledBack = Object.assign(new OpenStore(), { objects: sound })
    expect([1, 'ROLLED_BACK']).toContain(await riskWith(rolledBack, state).catch(({ code }) => code))
  }
})

test('a repair does not go on if the state cannot be saved', async () => {
  const { store, owner, isWriteBack } = await withLoss()
  const onState = () => Promise.reject(new Error('the disk is full'))
  const file = await RobustFile.open(store, KEY, { state: owner.saved, onState })
  const calls = await store.watch(() => expect(file.repair()).rejects.toThrow('the disk is full'))
  expect(calls.filter(isWriteBack)).toEqual([])
  await expect(RobustFile.open(store, KEY, { onState: 'yes' })).rejects.toThrow('onState')
})

test('losses in several spans are all marked, and the other spans are left alone', async () => {
  const { store, data, file, blocks } = await withLoss(4 * 256)
  for (const block of [blocks[300], blocks[900]]) store.flip([block, ...block.group.parity])
  expect((await file.repair()).lost).toHaveLength(3)
  expect((await secretsOf(store)).head.spans.map(({ revealed }) => revealed)).toEqual([true, true, false, true])
  await file.repair({ zeroLost: true })
  for (const block of [50, 300, 900]) data.fill(0, block * BLOCK, (block + 1) * BLOCK)
  expect(same(await file.read(), data)).toBe(true)
  expect(decodeState(file.state).revealed).toEqual([])
})

test('a mark that a read made reaches the head with an edit of another span', async () => {
  const { store, file, undoDamage } = await withLoss(2 * 256)
  await expect(file.read()).rejects.toMatchObject({ code: 'DATA_LOST' })
  undoDamage()
  await file.update(400 * BLOCK, Uint8Array.of(1))
  expect(await riskWith(store, undefined)).toBe(1)
})

test('an edit that replaces the lost block keeps the healable one, and writes nothing back', async () => {
  const { store, data, file, isWriteBack } = await withLoss()
  const patch = random.bytes(BLOCK)
  expect((await store.watch(() => file.update(50 * BLOCK, patch))).filter(isWriteBack)).toEqual([])
  expect(same(await file.read(), spliced(data, 50 * BLOCK, BLOCK, patch))).toBe(true)
  expect((await file.audit()).risk).toBeLessThan(SMALL.sigma)
})

test('a new block that the store drops is not replaced by the rebuilt block that had its id', async () => {
  const { store, file, sound, healable } = await withLoss()
  store.before = ({ kind, name }) => {
    if (kind === 'read' && name.includes('/data/') && !sound.has(name)) store.objects.get(name).fill(0, 0, 9)
  }
  const edit = file.update(healable * BLOCK, random.bytes((51 - healable) * BLOCK))
  await expect(edit).rejects.toMatchObject({ code: 'STORE_FAULT' })
})

describe('no span is marked', () => {
  test('for damage that can be healed', async () => {
    const { store, file, blocks, undoDamage } = await withLoss()
    undoDamage()
    store.flip(blocks[50].group.data.slice(0, SMALL.groupParity))
    await file.read()
    await file.audit({ full: true })
    await file.repair()
    expect((await file.audit()).risk).toBeLessThan(SMALL.sigma)
  })

  test.each(['read', 'audit'])('for objects that another writer replaces during a %s', async (method) => {
    const store = new OpenStore()
    const writer = await RobustFile.put(store, KEY, random.bytes(200 * BLOCK), SMALL)
    await writer.update(0, Uint8Array.of(1))
    const view = Object.assign(new OpenStore(), { objects: store.objects })
    const file = await RobustFile.open(view, KEY)
    let edit = null
    view.before = async ({ name }) => {
      if (/data|parity/.test(name)) edit ??= writer.update(0, Uint8Array.of(2))
      await edit
    }
    await file[method]({ full: true })
    expect(file.version).toBe(writer.version)
    expect((await file.audit()).risk).toBeLessThan(SMALL.sigma)
  })
})

test('an edit saves its charge before it names a pool, so a crash and a rollback do not refund it', async () => {
  const { store, file, owner, sound, undoDamage } = await withLoss()
  undoDamage()
  let state = null
  store.before = ({ name }) => {
    if (name.includes('/parity/')) state ??= owner.saved
  }
  await file.update(0, Uint8Array.of(1))
  store.objects = sound
  await expect(riskWith(store, state)).rejects.toMatchObject({ code: 'ROLLED_BACK' })
})

test('an edit that is over budget is charged even if the store makes its reshuffle fail', async () => {
  const store = new OpenStore()
  const file = await RobustFile.put(store, KEY, random.bytes(256 * BLOCK), SMALL)
  // An amendment reads its pool before it writes it. A reshuffle reads none.
  store.before = ({ kind, name }) => {
    const amending = store.log.some((call) => call.kind === 'read' && call.name.includes('/parity/'))
    if (kind === 'write' && name.includes('/parity/') && !amending) throw outage()
  }
  let failed = false
  for (let block = 0; block < 256 && !failed; block++) {
    store.log = []
    failed = await file.update(block * BLOCK, new Uint8Array(BLOCK)).then(() => false, Boolean)
  }
  store.before = undefined
  expect((await file.audit()).risk).toBeGreaterThan(SMALL.sigma)
  expect((await file.update(0, Uint8Array.of(1))).reshuffled).toBe(1)
  expect((await file.audit()).risk).toBeLessThan(SMALL.sigma)
})

test('a store gets no second sample by showing the same version under another turn', async () => {
  const store = new OpenStore()
  const file = await RobustFile.put(store, KEY, random.bytes(20 * BLOCK))
  const [shown, damage] = [copyOf(store.objects), store.blocksOf(store.names('data')).slice(0, 1)]
  await file.repair()
  const later = store.objects
  store.objects = shown
  store.flip(damage)
  store.log = []
  store.before = ({ kind }) => {
    if (kind === 'list' && store.log.some(({ name }) => name.includes('/data/'))) store.objects = later
  }
  expect(await file.audit()).toMatchObject({ ok: false, damagedBlocks: 1 })
})

test('a state of format 2 opens, and damage to any byte of it is refused', async () => {
  const fixture = (name) => readFileSync(new URL(`../fixtures/robust/${name}`, import.meta.url))
  const state = fixture('state-2')
  const { revealed, ...version } = decodeState(state)
  expect([state[4], revealed.length]).toEqual([2, 1])
  expect(same(encodeState({ ...version, revealed: [] }), fixture('state'))).toBe(true)
  expect(same(encodeState({ ...version, revealed }), state)).toBe(true)
  for (const index of state.keys()) expect(() => decodeState(state.with(index, state[index] ^ 3))).toThrow('state')
})
