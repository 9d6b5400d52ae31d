import { describe, expect, test } from 'vitest'
import { RobustFile } from '../../src/robust/index.js'
import { seeded } from '../support/random.js'
import { BLOCK, KEY, OpenStore, outage, same, secretsOf } from './support.js'

/** Fails one call on data and keeps its buffer, as a disk does that is still at work when the deadline has passed. */
class LateStore extends OpenStore {
  /** Picks that call. */
  picks = () => false
  kept

  #keep(kind, name, buffer) {
    if (this.kept || !name.includes('/data/') || !this.picks(kind, name)) return
    if (kind === 'read') buffer.fill(0xaa)
    this.kept = { buffer, content: buffer.slice() }
    throw outage()
  }

  async write(name, data) {
    this.#keep('write', name, data)
    return super.write(name, data)
  }

  async read(name, offset, into) {
    this.#keep('read', name, into)
    return super.read(name, offset, into)
  }
}

describe('a buffer that a store may still hold is not used again', () => {
  // The damage is met first and hides the failure, so the reshuffle repairs the span and starts over.
  test.each([
    { kind: 'read', count: 1100, damaged: 0, picks: (name, blocks) => name === blocks[1024].name },
    { kind: 'write', count: 5200, damaged: 5150, picks: () => true },
  ])('after a failed $kind', async ({ kind, count, damaged, picks }) => {
    const store = new LateStore()
    const data = seeded('abandoned').bytes(count * BLOCK)
    const file = await RobustFile.put(store, KEY, data)
    const { blocks } = await secretsOf(store)
    store.flip([blocks[damaged]])
    store.picks = (call, name) => call === kind && picks(name, blocks)
    await file.reshuffle()
    expect(same(store.kept.buffer, store.kept.content)).toBe(true)
    expect(same(await file.read(), data)).toBe(true)
  })
})
