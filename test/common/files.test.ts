import * as fs from 'node:fs'
import { join, parse } from 'node:path'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { makeFolder, moveIntoPlace, moveIntoPlaceSync } from '../../src/common/files.js'
import { Vault } from '../../src/index.js'
import { ON_WINDOWS } from '../support/platform.js'
import { scratch } from '../support/scratch.js'

/** `disk.before(call)` runs ahead of each call that is watched here, and may throw in its place. */
const { disk, watched } = vi.hoisted(() => {
  const disk = { before: undefined }
  const watched =
    (call, real) =>
    (...args) => {
      disk.before?.(call)
      return real(...args)
    }
  return { disk, watched }
})

vi.mock('node:fs', async (original) => {
  const real = await original()
  return { ...real, renameSync: watched('rename', real.renameSync), fsyncSync: watched('sync file', real.fsyncSync) }
})

vi.mock('node:fs/promises', async (original) => {
  const real = await original()
  const open = async (...args) => {
    const file = await real.open(...args)
    file.sync = watched((await file.stat()).isDirectory() ? 'sync folder' : 'sync file', file.sync.bind(file))
    return file
  }
  return { ...real, open, rename: watched('rename', real.rename), mkdir: watched('mkdir', real.mkdir) }
})

/** Makes the first `times` such calls fail. Gives the list of all calls, which grows. */
function failing(failed, code, times = Infinity) {
  const calls = []
  disk.before = (call) => {
    calls.push(call)
    if (call === failed && times-- > 0) throw Object.assign(new Error(`${code}: injected`), { code })
  }
  onTestFinished(() => {
    disk.before = undefined
  })
  return calls
}

function pretend(platform) {
  const real = Object.getOwnPropertyDescriptor(process, 'platform')
  Object.defineProperty(process, 'platform', { value: platform })
  onTestFinished(() => void Object.defineProperty(process, 'platform', real))
}

describe.skipIf(ON_WINDOWS)("a folder's sync", () => {
  test.each(['EINVAL', 'ENOTSUP', 'ENOTTY'])(
    'that the mount refuses with %s stops neither init nor put',
    async (code) => {
      const calls = failing('sync folder', code)
      const vault = await Vault.create(join(scratch(), 'vault'))
      onTestFinished(() => vault.close())
      expect(calls).toContain('sync folder')
      expect(await vault.put('file', Uint8Array.of(7))).toMatchObject({ degraded: false })
    },
  )

  test('that fails with EIO stops init', async () => {
    failing('sync folder', 'EIO')
    await expect(Vault.create(join(scratch(), 'vault'))).rejects.toThrow(/EIO/)
  })
})

test('the root of a drive is not made, since Windows refuses that', async () => {
  const folder = scratch()
  failing('mkdir', 'EPERM')
  await makeFolder(parse(folder).root)
  await expect(makeFolder(join(folder, 'new'))).rejects.toMatchObject({ code: 'EPERM' })
})

describe.each([
  ['moveIntoPlace', async (from, to) => moveIntoPlace(from, to)],
  ['moveIntoPlaceSync', async (from, to) => moveIntoPlaceSync(from, to, true)],
])('%s', (_, move) => {
  function replacing(platform) {
    const folder = scratch()
    for (const name of ['new', 'old']) fs.writeFileSync(join(folder, name), name)
    pretend(platform)
    const place = join(folder, 'old')
    return { run: () => move(join(folder, 'new'), place), found: () => fs.readFileSync(place, 'utf8') }
  }

  test.each(['EPERM', 'EACCES', 'EBUSY'])('on Windows outlasts a moment of %s, and then flushes', async (code) => {
    const { run, found } = replacing('win32')
    const calls = failing('rename', code, 2)
    await run()
    expect([found(), calls]).toEqual(['new', ['rename', 'rename', 'rename', 'sync file']])
  })

  test.each([
    ['win32', 'EPERM', 9],
    ['win32', 'ENOSPC', 1],
    ['linux', 'EPERM', 1],
  ])('on %s gives up on a lasting %s at attempt %i, and leaves the old file', async (platform, code, attempts) => {
    const { run, found } = replacing(platform)
    const calls = failing('rename', code)
    await expect(run()).rejects.toMatchObject({ code })
    expect([found(), calls.length]).toEqual(['old', attempts])
  })
})
