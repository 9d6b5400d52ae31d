import { statSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { Sqlite } from '../../src/kernels/sqlite.js'
import { seeded } from '../support/random.js'
import { expectBytes, failsWith, memoryVault } from '../support/vault.js'

const disk = vi.hoisted(() => ({ full: false }))

vi.mock('node:fs', async (original) => {
  const real = await original()
  const appendFileSync = (...args) => {
    if (disk.full) throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' })
    real.appendFileSync(...args)
  }
  return { ...real, appendFileSync }
})

/** SQLite fails as on a full disk until the reserve has given up `neededBytes`. */
function fillDisk(folder, neededBytes) {
  const reserved = () => statSync(join(folder, 'catalog.db-reserve')).size
  const enough = reserved() - neededBytes
  const { prototype } = Sqlite
  const { run, commitInBackground } = prototype
  const requireSpace = () => {
    if (disk.full && reserved() > enough)
      throw Object.assign(new Error('database or disk is full'), { code: 'SQLITE_FULL' })
  }
  prototype.run = function (text, values) {
    if (text === 'COMMIT') requireSpace()
    return run.call(this, text, values)
  }
  prototype.commitInBackground = async function () {
    requireSpace()
    return commitInBackground.call(this)
  }
  disk.full = true
  onTestFinished(() => {
    Object.assign(prototype, { run, commitInBackground })
    disk.full = false
  })
}

test("when the catalog's disk is full, reads, removal and gc work, and new data waits for room", async () => {
  const { vault, folder } = await memoryVault()
  const bytes = seeded('full').bytes(100_000)
  for (const name of ['kept', 'removed']) await vault.put(name, bytes)
  await vault.update('kept', 0, bytes.subarray(0, 1))
  fillDisk(folder, 100_000)

  expectBytes(await vault.get('kept'), bytes)
  await failsWith(vault.put('new', bytes), 'STORE_FULL', /catalog.*gc/)
  await vault.remove('removed')
  expect(await vault.gc()).toMatchObject({ objectsRemoved: 18, skipped: [{ name: 'kept' }] })

  disk.full = false
  await vault.put('new', bytes)
  expect(await vault.gc()).toMatchObject({ ok: true, filesCompacted: 1 })
})

test('a disk that stays full once the reserve is spent is a clear error', async () => {
  const { vault, folder } = await memoryVault()
  await vault.put('file', new Uint8Array(1))
  fillDisk(folder, Infinity)
  await failsWith(vault.remove('file'), 'CATALOG_UNAVAILABLE', /disk is full/)
})
