import { describe, expect, test } from 'vitest'
import { lossProbability, planRobust, RobustFile } from '../../src/robust/index.js'
import { seeded } from '../support/random.js'
import { BLOCK, bytesMoved, KEY, OpenStore, outage, SLOT, SMALL, same, secretsOf } from './support.js'

const random = seeded('robust secrecy')
const poolsRead = (calls) => calls.filter(({ kind, name }) => kind === 'read' && name.includes('/parity/'))

/** Keys and audit samples are not seeded. A count this far above its mean has a chance below one in ten million. */
function ceiling(mean) {
  return mean + 5.5 * Math.sqrt(mean) + 6
}

describe('what the store sees', () => {
  test('of a healing read does not depend on the groups', async () => {
    const store = new OpenStore()
    const file = await RobustFile.put(store, KEY, random.bytes(256 * BLOCK), SMALL)
    const { blocks } = await secretsOf(store)
    const traces = []
    for (const block of blocks.slice(0, 4)) {
      store.flip([block])
      traces.push(await store.watch(() => file.read({ length: 4 * BLOCK })))
      store.flip([block])
    }
    const reads = traces.map((calls) => calls.map(({ name, offset, bytes }) => `${name} ${offset} ${bytes}`).sort())
    for (const other of reads) expect(other).toEqual(reads[0])
    expect(bytesMoved(traces[0], 'read', 'data')).toBe((4 + 256) * SLOT)
    expect(bytesMoved(traces[0], 'read', 'parity')).toBe(128 * SLOT)
  })

  test('of a one-block edit is one whole pool, every block of which changes', async () => {
    const store = new OpenStore()
    const file = await RobustFile.put(store, KEY, random.bytes(250 * BLOCK), SMALL)
    const block = random.bytes(BLOCK)
    for (const edit of [
      () => file.update(7 * BLOCK, block),
      () => file.insert(90 * BLOCK, block),
      () => file.cut(130 * BLOCK, BLOCK),
      () => file.append(block),
    ]) {
      const old = store.fork()
      const calls = await store.watch(edit)
      const [pool, ...others] = poolsRead(calls)
      const written = store.names('parity').filter((name) => !old.objects.has(name))
      const [before, after] = [old.objects.get(pool.name), store.objects.get(written[0])]
      expect([others, written.length, pool.bytes, after.length]).toEqual([[], 1, before.length, before.length])
      expect(pool.bytes).toBeLessThan(128 * SLOT * 0.3)
      for (let at = 0; at < after.length; at += SLOT)
        expect(Buffer.from(before).includes(after.subarray(at, at + 16))).toBe(false)
      expect(bytesMoved(calls, 'read', 'data')).toBeLessThanOrEqual(2 * SLOT)
    }
  })

  test('of a wide edit is all parity, which costs no budget', async () => {
    const store = new OpenStore()
    const file = await RobustFile.put(store, KEY, random.bytes(256 * BLOCK), SMALL)
    const { risk } = await file.audit()
    expect(bytesMoved(await store.watch(() => file.update(0, random.bytes(30 * BLOCK))), 'read', 'parity')).toBe(
      128 * SLOT,
    )
    expect((await file.audit()).risk).toBe(risk)
  })
})

describe('the update budget', () => {
  test('keeps the risk within sigma, by a reshuffle that draws new groups', async () => {
    const store = new OpenStore()
    const data = random.bytes(256 * BLOCK)
    const file = await RobustFile.put(store, KEY, data, SMALL)
    const partners = async () => {
      const { blocks } = await secretsOf(store)
      return blocks.map(({ group }) => blocks.findIndex((other) => other.group === group))
    }
    const [first, { span }] = [await partners(), planRobust(data.length, SMALL)]
    const risks = [(await file.audit()).risk]
    for (const block of random.shuffle([...Array(256).keys()])) {
      const { reshuffled } = await file.update(block * BLOCK, data.subarray(block * BLOCK, (block + 1) * BLOCK))
      risks.push((await file.audit()).risk)
      if (reshuffled) break
    }
    expect(risks.length - 2).toBeGreaterThanOrEqual(span.updateBudget.least)
    expect(Math.max(...risks)).toBeLessThanOrEqual(SMALL.sigma)
    expect(risks.at(-2)).toBeGreaterThan(4 * span.risk)
    expect([risks[0], risks.at(-1)]).toEqual([span.risk, span.risk])
    expect(await partners()).not.toEqual(first)
    expect(same(await file.read(), data)).toBe(true)
  })

  test('is charged once for a block, and also for an update that the store makes fail', async () => {
    const store = new OpenStore()
    const file = await RobustFile.put(store, KEY, random.bytes(256 * BLOCK), SMALL)
    const exposed = async () => (await secretsOf(store)).head.spans[0].exposed
    for (let i = 0; i < 3; i++) await file.update(5 * BLOCK, Uint8Array.of(i))
    expect(await exposed()).toEqual([5])
    store.before = ({ name }) => name.includes('/parity/') && Promise.reject(outage())
    await expect(file.update(9 * BLOCK, Uint8Array.of(1))).rejects.toMatchObject({ code: 'STORE_UNREACHABLE' })
    expect(await exposed()).toEqual([5, 9])
    store.before = undefined
    expect((await file.reshuffle()).reshuffled).toBe(1)
    expect(await exposed()).toEqual([])
  })
})

describe('a simulated store that watches updates, with a loose sigma', () => {
  /** Updates a block. Gives what the store saw: the pool read, and the data and parity written. */
  async function watchUpdate(store, file, block) {
    const calls = []
    store.log = calls
    if ((await file.update(block * BLOCK, random.bytes(BLOCK))).reshuffled) return undefined
    const written = calls.filter(({ kind }) => kind === 'write').map(({ name }) => name)
    const [data, parity] = ['/data/', '/parity/'].map((folder) =>
      store.blocksOf(written.filter((name) => name.includes(folder))),
    )
    return { oldPool: poolsRead(calls)[0].name, data, parity }
  }

  async function whileDestroyed(store, blocks, look) {
    store.flip(blocks)
    const result = await look()
    store.flip(blocks)
    return result
  }

  const isLost = async (file) => (await file.audit({ full: true })).lost.length > 0

  test('and destroys half of what was fetched loses the group no more often than formula 9 says', async () => {
    const store = new OpenStore()
    const file = await RobustFile.put(store, KEY, random.bytes(48 * BLOCK), {
      groupData: 2,
      groupParity: 2,
      samples: 24,
      sigma: 0.1,
    })
    let [losses, bound] = [0, 0]
    for (let trial = 0; trial < 200; trial++) {
      const seen = await watchUpdate(store, file, trial % 48)
      if (!seen) continue
      // Always the same places: if a group's rows lay side by side, twice as many groups would be lost.
      const damaged = seen.parity.length >> 1
      losses += await whileDestroyed(store, [...seen.data, ...seen.parity.slice(0, damaged)], () => isLost(file))
      bound += lossProbability({ damaged, downloaded: seen.parity.length, groupParity: 2 })
    }
    expect(losses).toBeGreaterThan(0)
    expect(losses).toBeLessThanOrEqual(ceiling(bound))
  })

  test('and remembers them destroys a group unseen no more often than the audit says', async () => {
    const store = new OpenStore()
    const file = await RobustFile.put(store, KEY, random.bytes(256 * BLOCK), {
      groupData: 2,
      groupParity: 2,
      samples: 80,
      sigma: 0.9,
    })
    const known = new Map()
    let [losses, successes, bound] = [0, 0, 0]
    for (let trial = 0; trial < 80; trial++) {
      const seen = await watchUpdate(store, file, (trial * 101) % 256)
      if (!seen) {
        known.clear()
        continue
      }
      const members = [...seen.data, ...(known.get(seen.oldPool) ?? [])].filter(({ name }) => store.objects.has(name))
      known.set(seen.parity[0].name, members)
      bound += await whileDestroyed(
        store,
        [...members.slice(0, 4), ...random.shuffle(seen.parity).slice(0, 4)],
        async () => {
          const { ok, risk } = await file.audit()
          const lost = await isLost(file)
          losses += lost
          successes += ok && lost
          return risk
        },
      )
    }
    expect(losses).toBeGreaterThan(0)
    expect(bound).toBeLessThanOrEqual(80 * 0.9)
    expect(successes).toBeLessThanOrEqual(bound)
  })
})
