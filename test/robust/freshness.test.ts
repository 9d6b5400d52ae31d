import { expect, onTestFinished, test, vi } from 'vitest'
import { RobustFile } from '../../src/robust/index.js'
import { failsWith } from '../support/vault.js'
import { KEY, OpenStore } from './support.js'

test('changes that the store hid cannot later stand in for an acknowledged one with a lower number', async () => {
  vi.useFakeTimers({ toFake: ['Date'] })
  onTestFinished(() => void vi.useRealTimers())
  const store = new OpenStore()
  const { state } = await RobustFile.put(store, KEY, Buffer.from('first'))
  const show = (objects) => {
    store.objects.clear()
    for (const [name, bytes] of objects) store.objects.set(name, bytes)
  }
  const before = [...store.objects]
  const killed = await RobustFile.open(store, KEY, { state })
  for (const word of [' hidden', ' twice']) await killed.append(Buffer.from(word))
  const hidden = [...store.objects]
  expect((await RobustFile.open(store, KEY, { state })).version).toBe(killed.version)

  show(before)
  vi.advanceTimersByTime(1000)
  const owner = await RobustFile.open(store, KEY, { state })
  await owner.append(Buffer.from(' acknowledged'))
  expect(owner.version).toBeLessThan(killed.version)
  show(hidden)
  await failsWith(RobustFile.open(store, KEY, { state: owner.state }), 'ROLLED_BACK', /older than the saved/)
})
