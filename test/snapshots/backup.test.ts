import * as fs from 'node:fs'
import { availableParallelism } from 'node:os'
import { basename, join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { nodeCommand, ON_WINDOWS } from '../support/platform.js'
import { seeded } from '../support/random.js'
import { directoryVault, expectBytes, failsWith, snapshot } from '../support/vault.js'
import { letFilesSettle, snapshotVault, writeAll } from './support.js'

/** A file of this size has a frame to itself, and two do not fit one pack. */
const LARGE = 270_000
const PAIR = { data: 1, parity: 1, segmentRows: 16 }

function largeFiles(count) {
  const random = seeded('large')
  return Object.fromEntries(Array.from({ length: count }, (_, index) => [`src/${index}`, random.bytes(LARGE)]))
}

/** Calls `act` whenever a store is about to take a segment. The backup's threads soon wait for that. */
function onSegment(store, act) {
  store.before = (method, name) => method === 'write' && name.startsWith('segments/') && act()
}

describe('a second backup', () => {
  test.skipIf(ON_WINDOWS || !fs.existsSync('/proc/self/io'))(
    'reads a file again only while its times are too new to trust',
    async () => {
      const size = 4 << 20
      const { vault, stores } = await snapshotVault({ 'src/file': Buffer.alloc(size, 'text') })
      const readSoFar = () => Number(/rchar: (\d+)/.exec(fs.readFileSync('/proc/self/io', 'utf8'))[1])
      const readByBackup = async () => {
        const before = readSoFar()
        await vault.backup(['src'])
        return readSoFar() - before
      }
      fs.utimesSync('src/file', new Date(), new Date())
      await vault.backup(['src'])
      letFilesSettle()
      expect(await readByBackup()).toBeGreaterThanOrEqual(size)
      const written = stores[0].bytesWritten
      expect(await readByBackup()).toBeLessThan(size / 4)
      expect(stores[0].bytesWritten - written).toBeLessThan(16 << 10)
    },
  )

  // On Windows, a backup has only the size and the time to go by.
  test.skipIf(ON_WINDOWS)('notices new bytes under the old size and time', async () => {
    const { vault, backup, write } = await snapshotVault({ 'src/file': 'before', 'src/same': 'same' })
    letFilesSettle()
    fs.utimesSync('src/file', 1000, 1000)
    const { ctimeMs } = fs.statSync('src/file')
    await backup()
    write({ 'src/file': 'after!', 'src/new': '' })
    do fs.utimesSync('src/file', 1000, 1000)
    while (fs.statSync('src/file').ctimeMs === ctimeMs)
    expect(await vault.backup(['src'])).toMatchObject({
      newFiles: 1,
      changedFiles: 1,
      snapshot: { files: 3, size: 10 },
    })
    expectBytes(await vault.get('src/file', { snapshot: 'latest' }), Buffer.from('after!'))
  })

  test('adds little for a renamed folder, a copy or an insertion', async () => {
    const bytes = seeded('insertion').bytes(24 << 20)
    const { vault, write } = await snapshotVault({ 'src/a/file': bytes }, { ...PAIR, segmentRows: 1024 })
    const added = async () => (await vault.backup(['src'])).addedBytes
    expect(await added()).toBeGreaterThan(bytes.length)
    fs.renameSync('src/a', 'src/b')
    fs.copyFileSync('src/b/file', 'src/copy')
    expect(await added()).toBeLessThan(4000)
    fs.rmSync('src/copy')
    write({ 'src/b/file': Buffer.concat([bytes.subarray(0, 1000), Buffer.alloc(100), bytes.subarray(1000)]) })
    // The cuts depend on the vault's key, so the bound leaves room for several of the largest chunks.
    expect(await added()).toBeLessThan(bytes.length / 2)
    const range = await vault.get('src/b/file', { snapshot: 'latest', offset: 1100, length: 9 << 20 })
    expectBytes(range, bytes.subarray(1000, 1000 + (9 << 20)))
  })

  test('reuses the packs of one that was aborted', async () => {
    const { vault, stores } = await snapshotVault(largeFiles(8), PAIR)
    const stop = new AbortController()
    let manifests = 0
    stores[0].before = (method, name) =>
      method === 'write' && name.startsWith('manifests/') && ++manifests === 5 && stop.abort()
    await failsWith(vault.backup(['src'], { signal: stop.signal }), 'ABORTED')
    expect(await vault.snapshots()).toEqual([])
    expect((await vault.backup(['src'])).addedBytes).toBeLessThan(6 * LARGE)
    expect(await vault.restore('latest', 'out')).toMatchObject({ ok: true, size: 8 * LARGE })
  })
})

describe('exclusions', () => {
  const ALL = ['src/a.log', 'src/build/x', 'src/keep.log', 'src/sub/b.log', 'src/sub/build']

  test('are gitignore patterns, for the path below the source or the whole path', async () => {
    const { backup, names } = await snapshotVault(Object.fromEntries(ALL.map((name) => [name, ''])))
    const cases = [
      [
        ['*.log', '!keep.log'],
        ['src/a.log', 'src/sub/b.log'],
      ],
      [['build/', '# a.log', ''], ['src/build/x']],
      [['/*.log'], ['src/a.log', 'src/keep.log']],
      [['src/sub/b*'], ['src/sub/b.log', 'src/sub/build']],
      [['**/build'], ['src/build/x', 'src/sub/build']],
    ]
    for (const [exclude, gone] of cases) {
      const kept = (await names(await backup(['src'], { exclude }))).filter((name) => !name.endsWith('/'))
      expect(kept, exclude.join(' ')).toEqual(ALL.filter((name) => !gone.includes(name)))
    }
  })

  test('are decided by the last pattern that fits, whichever of the two paths it fits', async () => {
    const { backup, names } = await snapshotVault({ 'src/a.log': '', 'src/keep.log': '' })
    expect(await names(await backup(['src'], { exclude: ['*.log', '!src/keep.log'] }))).toEqual(['src/keep.log'])
    expect(await names(await backup(['src'], { exclude: ['!*.log', 'src/a.log'] }))).toEqual(['src/keep.log'])
    expect(await names(await backup(['src'], { exclude: ['src/*.log', '!/keep.log'] }))).toEqual(['src/keep.log'])
  })

  test("always cover the vault's folder and its stores, by whatever path they are met", async () => {
    const { vault, root } = await directoryVault()
    writeAll(root, { file: 'text' })
    fs.symlinkSync('.', join(root, 'self'))
    expect((await vault.backup([`${root}/self/`])).ok).toBe(true)
    const listed = await collect(vault.list('', { snapshot: 'latest' }))
    expect(listed.map(({ name }) => name.split('/self/')[1])).toEqual(['file', 'self'])
  })
})

describe('sources that misbehave', () => {
  test('files that vanish are named, and the rest is stored', async () => {
    const files = largeFiles(2 * availableParallelism() + 8)
    const { vault, stores, names } = await snapshotVault(files, PAIR)
    onSegment(stores[0], () => {
      for (const name of Object.keys(files)) fs.rmSync(name, { force: true })
    })
    const { ok, skipped } = await vault.backup(['src'])
    expect([ok, ...new Set(skipped.map(({ reason }) => reason))]).toEqual([false, 'it vanished'])
    const gone = skipped.map(({ path }) => `src/${basename(path)}`)
    expect([...gone, ...(await names())].sort()).toEqual(Object.keys(files).sort())
  })

  // On Windows a backup sees no holes, which this needs to make a change in the middle of a reading.
  test.skipIf(ON_WINDOWS).each([1, Infinity])(
    'a file that changes %d times is read again, and named if it never rests',
    async (times) => {
      const { vault, stores } = await snapshotVault({ 'src/file': '' }, PAIR)
      // Runs between holes are cut apart, so each reading fills several packs and has to wait for the stores.
      const starts = [0, 1, 2, 3, 4, 5].map((run) => run << 19)
      const random = seeded('changing')
      const scribble = (length) => {
        const file = fs.openSync('src/file', 'r+')
        for (const start of starts) fs.writeSync(file, random.bytes(length), 0, length, start)
        fs.futimesSync(file, 0, random.int(1e9))
        fs.closeSync(file)
      }
      scribble(LARGE)
      let changes = 0
      onSegment(stores[0], () => changes++ < times && scribble(16))
      const { skipped } = await vault.backup(['src'])
      stores[0].comeBack()
      expect(skipped.map(({ reason }) => reason)).toEqual(times === 1 ? [] : [expect.stringContaining('kept changing')])
      if (times !== 1) await vault.backup(['src'])
      expectBytes(await vault.get('src/file', { snapshot: 'latest' }), fs.readFileSync('src/file'))
    },
  )

  test('a missing path, a failed command or a wrong option makes no snapshot', async () => {
    const { vault } = await snapshotVault({ 'src/file': '', 'other/src/file': '' })
    const run = (...command) => vault.backup([], { name: 'dump', command })
    await failsWith(vault.backup(['src', 'absent']), 'NOT_FOUND', /absent/)
    await failsWith(vault.backup(['src/file/below']), 'NOT_FOUND')
    await failsWith(run(...nodeCommand('console.log(1); process.exitCode = 3')), 'IO', /exited with 3/)
    if (!ON_WINDOWS) await failsWith(run('sh', '-c', 'echo half; kill $$'), 'IO', /SIGTERM/)
    await failsWith(run('./absent'), 'IO', /could not be run/)
    await failsWith(vault.backup(['src'], { exclude: ['[z-a]'] }), 'INVALID_ARGUMENT', /pattern/)
    await failsWith(vault.backup(['src'], { name: 'dump', command: ['true'] }), 'INVALID_ARGUMENT')
    await failsWith(vault.backup(['src', 'other/src/../src']), 'INVALID_ARGUMENT', /overlap/)
    for (const paths of [[], [''], 'src', undefined]) await failsWith(vault.backup(paths), 'INVALID_ARGUMENT')
    expect(await vault.snapshots()).toEqual([])
    await run(...nodeCommand('console.log("whole")'))
    expectBytes(await vault.get('dump', { snapshot: 'latest' }), Buffer.from('whole\n'))
  })
})

test('paths may repeat or lie in one another, and "." is the top of the snapshot', async () => {
  const { vault, backup, names } = await snapshotVault({ 'src/a/file': '', 'src/b': '' })
  for (const paths of [
    ['src/a', 'src', './src/'],
    ['.', 'src/b'],
    ['src/b', 'src/a/file'],
  ])
    expect(await names(await backup(paths))).toEqual(['src/a/file', 'src/b'])
  expect((await vault.snapshots()).map(({ files }) => files)).toEqual([2, 2, 2])
})

test('a path that is named is reported if an exclusion hides it within another', async () => {
  const { vault } = await snapshotVault({ 'src/cache/wanted': '', 'src/file': '', 'src/folder/': '' })
  const report = await vault.backup(['src', 'src/cache/wanted', 'src/file', 'src/folder'], { exclude: ['cache'] })
  expect(report).toMatchObject({ ok: false, skipped: [{ path: fs.realpathSync('src/cache/wanted') }] })
})

test('a dry run says what a backup would add, and writes nothing', async () => {
  const { vault, stores } = await snapshotVault(largeFiles(1))
  const before = await snapshot(stores)
  const dry = await vault.backup(['src'], { dryRun: true })
  expect(await snapshot(stores)).toEqual(before)
  expect(await vault.snapshots()).toEqual([])
  const real = await vault.backup(['src'])
  expect(dry).toMatchObject({ newFiles: 1, snapshot: { files: 1, size: LARGE } })
  expect(Math.abs(dry.addedBytes - real.addedBytes)).toBeLessThan(100)
})

test('a backup does without one store, which repair completes, but not without two', async () => {
  const { vault, stores, write } = await snapshotVault({ 'src/file': 'text' })
  stores[1].goOffline()
  expect(await vault.backup(['src'])).toMatchObject({ ok: false, degraded: true, faults: [{ column: 1 }] })
  stores[2].goOffline()
  write({ 'src/file': 'other' })
  await failsWith(vault.backup(['src']), 'TOO_FEW_STORES')
  for (const store of stores) store.comeBack()
  expect((await vault.repair()).ok).toBe(true)
  expect((await vault.audit({ full: true })).ok).toBe(true)
  expect(await vault.snapshots()).toHaveLength(1)
})

test('a vault of format 1 takes no backup until it is upgraded', async () => {
  const { vault } = await snapshotVault({ 'src/file': 'text' }, { format: 1 })
  await failsWith(vault.backup(['src']), 'UNSUPPORTED_VERSION', /upgrade/)
  expect(await vault.snapshots()).toEqual([])
  await failsWith(vault.restore('latest', 'out'), 'NOT_FOUND')
  await vault.upgrade()
  expect((await vault.backup(['src'])).ok).toBe(true)
})
