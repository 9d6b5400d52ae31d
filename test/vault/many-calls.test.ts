import { getEventListeners } from 'node:events'
import { expect, test } from 'vitest'
import { eventually } from '../support/eventually.js'
import { failsWith, memoryVault } from '../support/vault.js'

test('calls that share a signal put one listener on it, leave none, and all end with it', async () => {
  const { vault } = await memoryVault()
  const stop = new AbortController()
  const { signal } = stop
  const putAll = (folder) =>
    Array.from({ length: 50 }, (_, index) => vault.put(`${folder}/${index}`, Buffer.from('x'), { signal }))
  const first = putAll('a')
  expect(getEventListeners(signal, 'abort').length).toBe(1)
  await Promise.all(first)
  expect(getEventListeners(signal, 'abort')).toEqual([])
  const second = putAll('b')
  stop.abort()
  await Promise.all(second.map((call) => failsWith(call, 'ABORTED')))
})

test('calls that no batch takes run a few at a time, and one that waits can be aborted', async () => {
  const { vault, stores } = await memoryVault({ data: 1, parity: 1 })
  let open = () => {}
  const gate = new Promise((resolve) => {
    open = resolve
  })
  let writing = 0
  stores[0].before = async (method, name) => {
    if (method !== 'write' || !name.startsWith('segments/')) return
    writing++
    await gate
  }
  // With two columns and eight rows to a segment, this is too large to pack.
  const bytes = Buffer.alloc(10_000)
  const calls = Array.from({ length: 40 }, (_, index) => vault.put(`f${index}`, bytes))
  const stop = new AbortController()
  const waiting = vault.put('waiting', bytes, { signal: stop.signal })
  await eventually(() => expect(writing).toBeGreaterThanOrEqual(32))
  stop.abort()
  await failsWith(waiting, 'ABORTED')
  expect(writing).toBe(32)
  open()
  await Promise.all(calls)
  expect(writing).toBe(40)
})
