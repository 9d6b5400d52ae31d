import * as fs from 'node:fs'
import { describe, expect, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { droppedBy } from '../../src/snapshots/forget.js'
import { eventually } from '../support/eventually.js'
import { ON_WINDOWS } from '../support/platform.js'
import { seeded } from '../support/random.js'
import { expectBytes, failsWith, named, opened, TestStore } from '../support/vault.js'
import { largestPack, snapshotVault, spoil } from './support.js'

const BYTES = seeded('upkeep').bytes(100_000)

describe('looking inside', () => {
  test('snapshots are listed oldest first, apart from files, and found by the beginning of an id', async () => {
    const { vault, backup, write, names } = await snapshotVault({ 'src/a': 'one' })
    const first = await backup(['src'], { tags: ['x', 'y', 'x'] })
    write({ 'src/b': 'three' })
    const second = await backup()
    expect(await vault.snapshots()).toMatchObject([
      { id: first, paths: ['src'], tags: ['x', 'y'], files: 1, size: 3 },
      { id: second, tags: [], files: 2, size: 8 },
    ])
    expect(await names(first.slice(0, 12).toUpperCase())).toEqual(['src/a'])
    expect(await collect(vault.list())).toEqual([])
    expect(await vault.status()).toMatchObject({ ok: true, files: 0, size: 0, snapshots: 2 })
    await failsWith(names('nothing'), 'NOT_FOUND', /tallystick snapshots/)
    await failsWith(names(''), 'INVALID_ARGUMENT')
  })

  test.skipIf(ON_WINDOWS)('list and stat show files, links and empty folders', async () => {
    const { vault, backup, names } = await snapshotVault({ 'src/a/x': 'text', 'src/a.b': '', 'src/empty/': '' })
    fs.symlinkSync('a/x', 'src/link')
    fs.chmodSync('src/a/x', 0o640)
    fs.utimesSync('src/a/x', 5, 5)
    const at = { snapshot: await backup() }
    expect(await names()).toEqual(['src/a.b', 'src/a/x', 'src/empty/', 'src/link'])
    expect(await names('latest', 'src/a')).toEqual(['src/a.b', 'src/a/x'])
    expect(await names('latest', 'src/a/')).toEqual(['src/a/x'])
    expect(await vault.stat('src/a/x', at)).toMatchObject({ name: 'src/a/x', size: 4, mode: 0o640, modifiedMs: 5000 })
    expect(await vault.stat('src/link', at)).toMatchObject({ type: 'link', target: 'a/x' })
    await failsWith(vault.stat('src/absent', at), 'NOT_FOUND', /has no "src\/absent"/)
    for (const name of ['src/link', 'src/a/']) await failsWith(vault.get(name, at), 'INVALID_ARGUMENT', /not a regular/)
    for (const name of ['src/a', '']) await failsWith(vault.get(name, at), 'NOT_FOUND')
  })

  test('get and stream give any range, also across holes', async () => {
    const { vault, backup } = await snapshotVault({ 'src/file': BYTES })
    fs.truncateSync('src/file', 400_000)
    fs.appendFileSync('src/file', BYTES.subarray(5000))
    fs.truncateSync('src/file', 600_000)
    const [whole, snapshot, random] = [fs.readFileSync('src/file'), await backup(), seeded('ranges')]
    const drawn = Array.from({ length: 6 }, () => [random.int(600_000), random.int(400_000)])
    for (const [offset, length] of [[0, 600_000], [0, 0], [600_000, 1], [599_999, 5], ...drawn]) {
      const [options, expected] = [{ snapshot, offset, length }, whole.subarray(offset, offset + length)]
      expectBytes(await vault.get('src/file', options), expected)
      expectBytes(Buffer.concat(await collect(vault.stream('src/file', options))), expected)
    }
    await failsWith(vault.get('src/file', { snapshot, offset: 600_001 }), 'INVALID_ARGUMENT')
    for (const wrong of [{ offset: -1 }, { length: 0.5 }, { version: 1 }])
      await failsWith(vault.get('src/file', { snapshot, ...wrong }), 'INVALID_ARGUMENT')
  })

  /** A snapshot with a file of many pieces, and with a forgotten one before it for gc to free. */
  async function long() {
    const made = await snapshotVault({ 'old/file': BYTES, 'src/a': '', 'src/b': '' })
    await made.vault.forget({ snapshots: [await made.backup(['old'])] })
    fs.truncateSync('src/a', 64 << 20)
    await made.backup()
    const at = { snapshot: 'latest' }
    const readers = [made.vault.list('', at), made.vault.stream('src/a', at), made.vault.chunks('src/a', at)]
    return { ...made, readers: readers.map((reader) => reader[Symbol.asyncIterator]()) }
  }

  test('a list or a stream that is left early holds gc back no longer', async () => {
    const { vault, readers } = await long()
    for (const reader of readers) await reader.next()
    expect(await vault.gc()).toMatchObject({ skipped: [{ name: '(snapshots)' }] })
    for (const reader of readers) await reader.return()
    // A stream ends its read only after it has been destroyed.
    await eventually(async () => expect((await vault.gc()).skipped).toEqual([]))
    expect((await vault.status()).snapshotBytes).toBeLessThan(BYTES.length)
  })

  test('closing the vault ends each of them with an error', async () => {
    const { vault, readers, folder, stores } = await long()
    for (const reader of readers) await reader.next()
    await vault.close()
    for (const reader of readers) await failsWith(collect({ [Symbol.asyncIterator]: () => reader }), 'CLOSED')
    expect((await (await opened(folder, { stores })).gc()).skipped).toEqual([])
  })

  test('a read that waits for stores that hang can be aborted', async () => {
    const { vault, backup, stores } = await snapshotVault({ 'src/file': BYTES })
    await backup()
    for (const call of [
      (signal) => vault.get('src/file', { snapshot: 'latest', signal }),
      (signal) => vault.restore('latest', 'out', { signal }),
    ]) {
      const stop = new AbortController()
      const abortsOnSegment = (_, name) => {
        if (name.startsWith('segments/')) stop.abort()
        return stop.signal.aborted
      }
      for (const store of stores) store.hang(abortsOnSegment)
      await failsWith(call(stop.signal), 'ABORTED')
    }
    expect(fs.readdirSync('out/src')).toEqual([])
  })

  test('diff names what was added, removed and changed', async () => {
    const files = {
      'src/bytes': 'a',
      'src/gone/x': '',
      'src/kind': '',
      'src/mode': '',
      'src/same/x': '',
      'src/time': '',
    }
    const { vault, backup, write } = await snapshotVault(files)
    const before = await backup()
    for (const path of ['src/gone', 'src/kind']) fs.rmSync(path, { recursive: true })
    write({ 'src/bytes': 'b', 'src/kind/x': '' })
    fs.chmodSync('src/mode', 0o400)
    fs.utimesSync('src/time', 5, 5)
    const after = await backup()
    const [added, removed] = [
      ['src/kind/', 'src/kind/x'],
      ['src/gone/', 'src/gone/x', 'src/kind'],
    ]
    const changed = ['src/bytes', 'src/mode', 'src/time']
    expect(await vault.diff(before, 'latest')).toEqual({ added, removed, changed })
    expect(await vault.diff(after, before)).toEqual({ added: removed, removed: added, changed })
    expect(await vault.diff(after, after)).toEqual({ added: [], removed: [], changed: [] })
  })
})

describe('forget', () => {
  // Local times. 2024-12-30 was a Monday.
  const TIMES = [
    '2023-06-01T12',
    '2024-11-30T12',
    '2024-12-29T23',
    '2024-12-30T00',
    '2024-12-31T23',
    '2025-01-01T00',
    '2025-01-01T09',
  ]
  const made = (id, time, more) => ({
    id,
    timeMs: new Date(`${time}:30`).getTime(),
    host: 'h',
    sources: ['/s'],
    paths: ['s'],
    ...more,
  })
  const NOW = new Date('2026-01-01').getTime()

  test.each([
    [{ keepLast: 0 }, [6]],
    [{ keepLast: 3 }, [4, 5, 6]],
    [{ keepDaily: 3 }, [3, 4, 6]],
    [{ keepWeekly: 3 }, [1, 2, 6]],
    [{ keepMonthly: 3 }, [1, 4, 6]],
    [{ keepYearly: 9 }, [0, 4, 6]],
    [{ keepLast: 2, keepWeekly: 2, keepYearly: 2 }, [2, 4, 5, 6]],
  ])('%o keeps %j', (policy, kept) => {
    const dropped = droppedBy(
      policy,
      TIMES.map((time, id) => made(id, time)),
      NOW,
    )
    expect([...TIMES.keys()].filter((id) => !dropped.includes(id))).toEqual(kept)
  })

  test('a policy takes each host apart, and a snapshot from the future pushes none out', () => {
    const snapshots = [
      made(0, TIMES[0], { host: 'other' }),
      made(1, TIMES[1]),
      made(2, TIMES[2]),
      made(3, '2099-01-01T00'),
    ]
    expect(droppedBy({ keepLast: 1 }, snapshots, NOW)).toEqual([1])
  })

  test('a policy takes each set of paths apart, and only a name drops the last of one', async () => {
    const { vault, backup } = await snapshotVault({ 'a/x': '', 'b/x': '' })
    const ids = []
    for (const paths of [['a'], ['b'], ['a', 'b'], ['./a/'], ['b', 'a']]) ids.push(await backup(paths))
    const idsOf = (snapshots) => snapshots.map(({ id }) => id)
    for (const wrong of [{}, { keepLast: -1 }, { keepLast: 1, snapshots: ['latest'] }])
      await failsWith(vault.forget(wrong), 'INVALID_ARGUMENT')
    await failsWith(vault.forget({ snapshots: [ids[0], 'absent'] }), 'NOT_FOUND')
    const dry = await vault.forget({ keepLast: 0, dryRun: true })
    expect(idsOf(dry.forgotten)).toEqual([ids[0], ids[2]])
    expect(idsOf(await vault.snapshots())).toEqual(ids)
    expect(await vault.forget({ keepLast: 0 })).toEqual(dry)
    await vault.forget({ snapshots: [ids[1], ids[1].slice(0, 12)] })
    expect(idsOf(await vault.snapshots())).toEqual(ids.slice(3))
  })

  test('gc leaves as much unused as it is allowed, and nothing once all are forgotten', async () => {
    const part = (index) => BYTES.subarray(index * 25_000, (index + 1) * 25_000)
    const { vault, backup, stores } = await snapshotVault(
      Object.fromEntries([0, 1, 2, 3].map((index) => [`src/${index}`, part(index)])),
    )
    await backup()
    fs.rmSync('src/0')
    await backup()
    await vault.forget({ keepLast: 1 })
    const leftBy = async (options) => {
      expect((await vault.gc(options)).ok).toBe(true)
      return (await vault.status()).snapshotBytes
    }
    await failsWith(vault.gc({ maxUnused: 5 }), 'INVALID_ARGUMENT')
    expect(await leftBy({ maxUnused: 0.3 })).toBeGreaterThan(100_000)
    expect(await leftBy()).toBeLessThan(77_000)
    expectBytes(await vault.get('src/3', { snapshot: 'latest' }), part(3))
    await vault.forget({ snapshots: ['latest'] })
    expect(await leftBy()).toBe(0)
    for (const store of stores) expect((await store.contents('segments/')).size).toBe(0)
  })
})

describe('a store that has spoiled a pack', () => {
  async function damaged() {
    const made = await snapshotVault({ 'src/file': BYTES })
    await made.backup()
    const pack = await largestPack(made.stores[0])
    return { ...made, harm: () => spoil([made.stores[1]], pack) }
  }

  test.each([{}, { quick: true }, { full: true }])('is named by the audit %o, and repaired', async (options) => {
    const { vault, harm, stores } = await damaged()
    const before = await stores[1].contents('segments/')
    expect((await vault.audit(options)).ok).toBe(true)
    await harm()
    const report = await vault.audit(options)
    expect([report.ok, named(report)]).toEqual([false, [1]])
    expect(report.files.filter(({ ok }) => !ok)).toMatchObject([{ name: '(snapshots)', lost: [] }])
    expect((await vault.status()).ok).toBe(false)
    expect((await vault.repair()).ok).toBe(true)
    expect(await stores[1].contents('segments/')).toEqual(before)
    expect((await vault.status()).ok).toBe(true)
  })

  test.each([{}, { quick: true }, { full: true }])('is healed by the watch %o', async (options) => {
    const { vault, harm } = await damaged()
    await harm()
    expect(await vault.watch({ ...options, once: true, everyMs: 0, repair: true })).toEqual({ ok: true })
    expect((await vault.audit({ full: true })).ok).toBe(true)
  })

  test('is named by a restore, which reads around it', async () => {
    const { vault, harm } = await damaged()
    await harm()
    const faults = []
    expect((await vault.restore('latest', 'out', { onFault: ({ column }) => faults.push(column) })).ok).toBe(true)
    expect(faults).toEqual([1])
    expectBytes(fs.readFileSync('out/src/file'), BYTES)
  })

  test('can be replaced while it is down', async () => {
    const { vault, stores } = await damaged()
    const [before, fresh] = [await stores[1].contents('segments/'), new TestStore('fresh')]
    stores[1].goOffline()
    expect((await vault.replace(1, fresh)).ok).toBe(true)
    expect(await fresh.contents('segments/')).toEqual(before)
    expect((await vault.audit({ full: true })).ok).toBe(true)
  })
})
