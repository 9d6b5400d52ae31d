import { createReadStream, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { describe, expect, test } from 'vitest'
import { select } from '../../src/robust/extents.js'
import { objectsOf } from '../../src/robust/head-format.js'
import { RobustFile } from '../../src/robust/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { BLOCK, bytesMoved, inChunks, KEY, OpenStore, SMALL, same, secretsOf, spliced } from './support.js'

const random = seeded('robust file')

describe('put and read', () => {
  test.each([0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 256 * BLOCK - 1, 256 * BLOCK, 256 * BLOCK + 1, 700 * BLOCK])(
    '%i bytes come back, whatever is said of their size',
    async (size) => {
      const data = random.bytes(size).fill(0, Math.max(1, size - 9))
      const parity = new Set()
      for (const hint of [undefined, size, size >> 1, 3 * size + 5]) {
        const store = new OpenStore()
        await RobustFile.put(store, KEY, [new Uint8Array(0), ...inChunks(data, 70_001)], { ...SMALL, size: hint })
        const file = await RobustFile.open(store, KEY)
        expect(file.size).toBe(size)
        expect(same(await file.read(), data)).toBe(true)
        expect(await file.audit({ full: true })).toMatchObject({ ok: true, lost: [] })
        expect(await file.repair()).toEqual({ ok: true, repairedBlocks: 0, repairedObjects: 0, lost: [] })
        parity.add(store.blocksOf(store.names('parity')).length)
      }
      expect([...parity]).toEqual([4 * Math.ceil(size / BLOCK / 8)])
    },
  )

  test('a stream of several batches goes to a folder and comes back, whole and in ranges', async () => {
    const [folder, data] = [scratch(), random.bytes(35_000_001)]
    writeFileSync(join(folder, 'in'), data)
    const file = await RobustFile.put(join(folder, 'store'), KEY, createReadStream(join(folder, 'in')))
    expect(same(await buffer(file.stream()), data)).toBe(true)
    for (const [offset, length] of [
      [0, 0],
      [4095, 2],
      [16_777_000, 5_000_000],
      [35_000_000, 99],
      [35_000_001, 1],
    ]) {
      expect(same(await file.read({ offset, length }), data.subarray(offset, offset + length))).toBe(true)
    }
    expect(await file.audit()).toMatchObject({ ok: true, checkedBlocks: 4096 + 67 * 12 })
    await file.close()
    await expect(file.read()).rejects.toMatchObject({ code: 'CLOSED' })
  })

  test('a put of known size reads nothing back, and stores nothing in the clear', async () => {
    const store = new OpenStore()
    const calls = await store.watch(() => RobustFile.put(store, KEY, new Uint8Array(600 * BLOCK), SMALL))
    expect(bytesMoved(calls, 'read', 'data')).toBe(0)
    const starts = store
      .blocksOf([...store.names('data'), ...store.names('parity')])
      .map(({ name, place }) =>
        Buffer.from(store.objects.get(name).subarray(place * 4112, place * 4112 + 16)).toString('hex'),
      )
    expect(new Set(starts).size).toBe(900)
  })

  test('offsets past 2^32 select the right block', () => {
    const write = { stamp: 'w', blocks: 1 << 18, objectBlocks: 1024 }
    const extents = ['a', 'b', 'c', 'd', 'e'].map((span) => ({
      span,
      firstId: 0,
      write,
      first: 0,
      count: 1 << 18,
      fill: BLOCK,
    }))
    expect(select(extents, 2 ** 32 + 5000, 2 ** 32 + 5001).inside).toMatchObject([{ span: 'e', firstId: 1, count: 1 }])
  })
})

describe('edits', () => {
  test.each([
    ['pools and several spans', SMALL, 600 * BLOCK + 17],
    ['the default code', {}, 200 * BLOCK],
    ['groups that cannot grow', { groupData: 252, groupParity: 4 }, 240 * BLOCK],
    ['an empty file', { ...SMALL, spanBlocks: 24 }, 0],
  ])('at random match a byte array, and leave any d losses of a group healable: %s', async (name, settings, size) => {
    const random = seeded(name)
    const store = new OpenStore()
    let model = random.bytes(size)
    const file = await RobustFile.put(store, KEY, model, settings)
    const length = () =>
      random.pick([0, 1, 300, BLOCK, BLOCK, 2 * BLOCK, 9000, 9000, random.int(50 * BLOCK), random.int(300 * BLOCK)])
    for (let step = 0; step < 45; step++) {
      const any = random.int(model.length + 1)
      const offset = random.pick([any, any, any - (any % BLOCK), 0, model.length])
      const kind = random.pick(['update', 'insert', 'append', 'cut', 'cut'])
      const data = random.bytes(kind === 'cut' ? 0 : length())
      const remove = { update: data.length, cut: Math.min(length(), model.length - offset) }[kind] ?? 0
      const change = await (kind === 'append' ? file.append(data) : file[kind](offset, kind === 'cut' ? remove : data))
      model = spliced(model, kind === 'append' ? model.length : offset, remove, data)
      expect(change.size).toBe(model.length)
      if (step % 5 === 0) expect(same(await file.read(), model), `step ${step}`).toBe(true)
    }
    const { head, groups } = await secretsOf(store)
    expect(new Set([...store.names('data'), ...store.names('parity')])).toEqual(objectsOf(head))
    expect([store.names('heads').length, store.names('claims').length]).toEqual([3, 0])

    const d = head.settings.groupParity
    const whole = [...store.names('data'), ...store.names('parity')].map((name) => [
      name,
      store.objects.get(name).slice(),
    ])
    const reopened = await RobustFile.open(store, KEY, { state: file.state })
    for (const fromParity of [0, 1, d - 1, d]) {
      const lost = groups.flatMap(({ data, parity }) =>
        [...random.shuffle(parity).slice(0, fromParity), ...random.shuffle(data)].slice(0, d),
      )
      store.flip(lost)
      expect(same(await reopened.read(), model)).toBe(true)
      expect(await reopened.repair()).toMatchObject({ ok: true, repairedBlocks: lost.length })
      expect(whole.every(([name, bytes]) => same(store.objects.get(name), bytes))).toBe(true)
    }
  })

  test('a file that grows block by block keeps its groups within the field, and its objects mostly alive', async () => {
    const store = new OpenStore()
    const piece = random.bytes(9 * BLOCK + 5)
    const file = await RobustFile.put(store, KEY, piece)
    let reshuffled = 0
    for (let count = 1; count < 70; count++) {
      reshuffled += (await file.append(piece)).reshuffled
      const { groups } = await secretsOf(store)
      expect(Math.max(...groups.map(({ data, parity }) => data.length + parity.length))).toBeLessThanOrEqual(256)
    }
    expect(reshuffled).toBe(2)
    expect(same(await file.read(), Buffer.concat(Array(70).fill(piece)))).toBe(true)
    await file.cut(BLOCK, file.size - 2 * BLOCK)
    expect(store.blocksOf([...store.names('data'), ...store.names('parity')]).length).toBe(2 + 12)
  })

  test('an edit that changes nothing writes no version', async () => {
    const file = await RobustFile.put(new OpenStore(), KEY, random.bytes(5000))
    await file.append([])
    await file.cut(7, 0)
    expect(await file.update(7, new Uint8Array(0))).toEqual({ size: 5000, version: 1, reshuffled: 0 })
  })

  test('bad arguments are refused, and change nothing', async () => {
    const store = new OpenStore()
    const file = await RobustFile.put(store, KEY, random.bytes(100))
    const before = store.names('')
    for (const call of [
      () => file.update(101, new Uint8Array(1)),
      () => file.insert(-1, new Uint8Array(1)),
      () => file.cut(50, 51),
      () => file.cut(0.5, 1),
      () => file.append('text'),
      () => file.append([new Uint8Array(BLOCK * 3), 'text']),
      () => file.read({ offset: 101 }),
      () => RobustFile.open(store, new Uint8Array(31)),
      () => RobustFile.open({}, KEY),
      () => RobustFile.put(store, KEY, new Uint8Array(1), { overwrite: true, groupData: 245 }),
    ]) {
      await expect(call(), String(call)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' })
    }
    expect(store.names('')).toEqual(before)
  })
})

describe('a place', () => {
  const data = random.bytes(9000)

  test('is overwritten only on request, and never with another key', async () => {
    const store = new OpenStore()
    const other = new Uint8Array(32)
    await expect(RobustFile.open(store, KEY)).rejects.toMatchObject({ code: 'NOT_FOUND' })
    const first = await RobustFile.put(store, KEY, data)
    await expect(RobustFile.put(store, KEY, data)).rejects.toMatchObject({ code: 'ALREADY_EXISTS' })
    await expect(RobustFile.open(store, other)).rejects.toMatchObject({ code: 'WRONG_KEY' })
    await expect(RobustFile.put(store, other, data, { overwrite: true })).rejects.toMatchObject({ code: 'WRONG_KEY' })
    await RobustFile.put(store, KEY, Uint8Array.of(1), { overwrite: true })
    expect([...(await first.read())]).toEqual([1])
    expect(store.objects.size).toBe(1 + 3 + 1 + 1)
  })

  test.each(['marker', 'photos/cat.jpg'])('that holds a foreign %s is left alone', async (name) => {
    const store = new OpenStore()
    store.objects.set(name, data)
    await expect(RobustFile.put(store, KEY, data, { overwrite: true })).rejects.toMatchObject({
      code: 'ALREADY_EXISTS',
    })
    expect([...store.objects]).toEqual([[name, data]])
  })

  test('that is suddenly empty is offline, and gets no writes', async () => {
    const store = new OpenStore()
    const file = await RobustFile.put(store, KEY, data)
    store.objects.clear()
    expect(await file.audit()).toMatchObject({ ok: false, status: 'unreachable' })
    await expect(file.repair()).rejects.toMatchObject({ code: 'STORE_UNREACHABLE' })
    await expect(file.append(data)).rejects.toMatchObject({ code: 'STORE_UNREACHABLE' })
    expect(store.objects.size).toBe(0)
  })

  test('that hangs is given up on', async () => {
    const store = new OpenStore()
    await RobustFile.put(store, KEY, data)
    const file = await RobustFile.open(store, KEY, { timeoutMs: 200 })
    store.before = () => new Promise(() => {})
    expect(await file.audit()).toMatchObject({ ok: false, status: 'unreachable' })
  })
})

describe('the state', () => {
  test('exposes a rollback, a fork and a swapped file, which the key alone accepts', async () => {
    const store = new OpenStore()
    const file = await RobustFile.put(store, KEY, random.bytes(9000))
    const [old, forked, other] = [store.fork(), store.fork(), new OpenStore()]
    await file.append(Uint8Array.of(1))
    await (await RobustFile.open(forked, KEY)).append(Uint8Array.of(2))
    await RobustFile.put(other, KEY, random.bytes(10))
    for (const wrong of [old, forked, other]) {
      await expect(RobustFile.open(wrong, KEY, { state: file.state })).rejects.toMatchObject({ code: 'ROLLED_BACK' })
      expect((await (await RobustFile.open(wrong, KEY)).audit()).ok).toBe(true)
    }
    store.objects = old.objects
    for (const call of [() => file.read(), () => file.audit(), () => file.repair(), () => file.cut(0, 1)]) {
      await expect(call()).rejects.toMatchObject({ code: 'ROLLED_BACK' })
    }
    expect((await RobustFile.put(store, KEY, [], { overwrite: true, state: file.state })).version).toBe(3)
  })

  test('is refused as malformed if any byte of it changes', async () => {
    const store = new OpenStore()
    const { state } = await RobustFile.put(store, KEY, [])
    for (const index of state.keys()) {
      const code = index === 4 ? 'UNSUPPORTED_VERSION' : 'MALFORMED'
      await expect(RobustFile.open(store, KEY, { state: state.with(index, state[index] ^ 2) })).rejects.toMatchObject({
        code,
      })
    }
  })
})
