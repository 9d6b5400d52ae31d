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
