import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { Vault } from '../../src/index.js'

async function setup() {
  const root = mkdtempSync(join(tmpdir(), 'tallystick-watch-'))
  const vault = await Vault.create(join(root, 'vault'), { stores: ['a', 'b', 'c'].map((name) => join(root, name)) })
  onTestFinished(async () => {
    await vault.close()
    rmSync(root, { recursive: true })
  })
  await vault.put('note', Buffer.from('Hello'))
  return { root, vault }
}

test('a watch is not ok until known damage is repaired', async () => {
  const { root, vault } = await setup()
  rmSync(join(root, 'a', 'segments'), { recursive: true })
  expect(await vault.watch({ once: true, everyMs: 0 })).toEqual({ ok: false })
  expect(await vault.watch({ once: true })).toEqual({ ok: false })
  expect(await vault.watch({ once: true, repair: true })).toEqual({ ok: true })
})

test('a watch ends on its signal, and when the vault is closed', async () => {
  const { vault } = await setup()
  const stop = new AbortController()
  expect(await vault.watch({ everyMs: 1, signal: stop.signal, onAudit: () => stop.abort() })).toEqual({ ok: true })
  const watching = vault.watch()
  await vault.close()
  expect(await watching).toEqual({ ok: true })
})

test('a watch refuses wrong options', async () => {
  const { vault } = await setup()
  for (const options of [{ everyMs: 0 }, { everyMs: Number.NaN }, { once: 1 }, { onAudit: 1 }]) {
    await expect(vault.watch(options as never)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' })
  }
})

test('a mode and a time come back from stat, versions, list and chunks', async () => {
  const { vault } = await setup()
  const attributes = { mode: 0o640, modifiedMs: 0 }
  await vault.put('kept', Buffer.from('x'), attributes)
  const seen = [await vault.stat('kept'), ...(await vault.versions('kept'))]
  for await (const file of vault.list('kept')) seen.push(file)
  for await (const chunk of vault.chunks('kept', { onStart: (file) => seen.push(file) }))
    expect([...chunk]).toEqual([120])
  expect(seen).toMatchObject(Array(4).fill(attributes))
  expect(await vault.stat('note')).not.toHaveProperty('mode')
  await expect(vault.put('bad', [], { mode: -1 })).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' })
})

test('chunks that a close cuts short end with an error', async () => {
  const { vault } = await setup()
  const chunks = vault.chunks('note')
  await chunks.next()
  await vault.close()
  await expect(chunks.next()).rejects.toMatchObject({ code: 'CLOSED' })
})
