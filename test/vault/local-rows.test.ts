import { appendFileSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { addon } from '../../src/kernels/addon.js'
import { seeded } from '../support/random.js'
import { directoryVault, expectBytes } from '../support/vault.js'

// As in the command. With fewer threads, a read takes no short cut.
vi.hoisted(() => vi.stubEnv('UV_THREADPOOL_SIZE', '64'))

const BYTES = seeded('local rows').bytes(6 << 20)
const onLinux = test.runIf(process.platform === 'linux')

async function stored() {
  const { vault } = await directoryVault({ segmentRows: 64 })
  await vault.put('file', BYTES)
  const shortCuts = vi.spyOn(addon.RowCodec.prototype, 'openFiles')
  onTestFinished(() => shortCuts.mockRestore())
  const folder = join((await vault.locations())[1], 'segments')
  const first = readdirSync(folder, { recursive: true }).find((name) => name.endsWith('-0'))
  const read = async (range = {}) => {
    const faults = []
    const bytes = await vault.get('file', { ...range, onFault: ({ column, status }) => faults.push([column, status]) })
    return { bytes, faults, opened: shortCuts.mock.settledResults.map(({ value }) => value) }
  }
  return { read, shortCuts, object: join(folder, first) }
}

onLinux('whole segments are opened straight from the folders', async () => {
  const { read } = await stored()
  const { bytes, faults, opened } = await read({ offset: 100_000 })
  expectBytes(bytes, BYTES.subarray(100_000))
  expect([faults, opened]).toEqual([[], Array(5).fill(true)])
})

onLinux.each([
  [
    'a flipped bit',
    'corrupt',
    (path) =>
      writeFileSync(
        path,
        readFileSync(path).map((byte, at) => byte ^ (at === 200_000)),
      ),
  ],
  ['a longer object', 'corrupt', (path) => appendFileSync(path, 'x')],
  ['a lost object', 'missing', (path) => rmSync(path)],
])('after %s the store is named, and later segments are decoded from the others', async (_, status, spoil) => {
  const { read, object } = await stored()
  spoil(object)
  const { bytes, faults, opened } = await read()
  expectBytes(bytes, BYTES)
  expect([faults, opened]).toEqual([[[1, status]], [false, ...Array(5).fill(true)]])
})

onLinux('jobs that hang are left behind, never more than four, and no store is blamed', async () => {
  const { read, shortCuts } = await stored()
  const hanging = new Promise((resolve) => onTestFinished(() => resolve(false)))
  shortCuts.mockImplementation(() => hanging)
  const { bytes, faults, opened } = await read()
  expectBytes(bytes, BYTES)
  expect([faults, opened.length]).toEqual([[], 3])
  expect([(await read()).opened.length, (await read()).opened.length]).toEqual([4, 4])
})
