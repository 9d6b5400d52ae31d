import * as fs from 'node:fs'
import { join, parse, relative, sep } from 'node:path'
import { describe, expect, test, vi } from 'vitest'
import { Vault } from '../../src/index.js'
import { ON_WINDOWS } from '../support/platform.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, failsWith, opened, TestStore } from '../support/vault.js'
import { largestPack, letFilesSettle, snapshotVault, spoil, textsIn } from './support.js'
import { describeTree, expectSameTree, randomTree, setAttribute } from './trees.js'

const SEEDS = Array.from({ length: Number(process.env.TREE_SEEDS ?? 2) }, (_, seed) => seed)

// The trees have owners, pipes, links and names that Windows lacks.
test.skipIf(ON_WINDOWS).each(SEEDS)(
  'random tree %i comes back through changes, lost stores, gc and recover',
  async (seed) => {
    const { vault, stores, keyFile, root, backup } = await snapshotVault()
    // Every other run trusts the files' times, and so takes unchanged files from the previous snapshot.
    if (seed % 2) letFilesSettle()
    const change = randomTree(join(root, 'src'), seed)
    const history = []
    for (let round = 0; round < 4; round++) {
      if (round > 0) change()
      const report = await vault.backup(['src'])
      expect(report.skipped).toEqual([])
      history.push({ id: report.snapshot.id, tree: describeTree('src') })
      expect((await vault.restore('latest', `out${round}`)).failures).toEqual([])
      expectSameTree(`out${round}/src`, 'src')
    }
    expect(await backup()).not.toBe(history[3].id)
    await vault.forget({ snapshots: [history[0].id, history[2].id, 'latest'] })
    expect((await vault.gc({ maxUnused: 0 })).ok).toBe(true)

    const shuffled = seeded(seed).shuffle(stores)
    for (const store of shuffled.slice(4)) store.goOffline()
    expect((await vault.restore(history[1].id, 'degraded')).failures).toEqual([])
    expect(describeTree('degraded/src')).toEqual(history[1].tree)

    const [folder, survivors] = [join(scratch(), 'recovered'), shuffled.slice(0, 4)]
    const report = await Vault.recover(folder, { keyFile, stores: survivors })
    expect(report).toMatchObject({ files: 0, snapshots: 2, incompleteSnapshots: [] })
    const recovered = await opened(folder, { stores: survivors })
    expect(await recovered.snapshots()).toEqual(await vault.snapshots())
    expect((await recovered.restore('latest', 'recovered')).failures).toEqual([])
    expectSameTree('recovered/src', 'src')

    // Over an older tree, all that the snapshot has is put right. What it lacks stays, and may keep a folder in a file's way.
    const { failures } = await recovered.restore('latest', 'out2', { force: true })
    for (const { reason } of failures) expect(reason).toBe('a folder that is not empty has its name')
    if (failures.length > 0) return
    const unlinked = (tree) =>
      Object.fromEntries(Object.entries(tree).map(([path, { first, hasHoles, ...rest }]) => [path, rest]))
    expect(describeTree('out2/src')).toMatchObject(unlinked(history[3].tree))
  },
)

describe('a restore stays in its target', () => {
  const FILES = { 'src/folder/file': 'inside', 'src/file': 'inside', 'outside/file': 'outside' }

  test.skipIf(ON_WINDOWS).each([{}, { force: true }, { skipExisting: true }])(
    'when links there lead out of it, with %o',
    async (options) => {
      const { vault, backup, write, root } = await snapshotVault(FILES)
      await backup()
      write({ 'a/src/': '', 'b/': '', 'c/src/': '' })
      fs.symlinkSync(join(root, 'outside'), 'a/src/folder')
      fs.symlinkSync(join(root, 'outside/file'), 'a/src/file')
      fs.symlinkSync('../outside', 'b/src')
      fs.symlinkSync('../../outside/absent', 'c/src/file')
      const before = describeTree('outside')
      for (const target of ['a', 'b', 'c']) {
        const restoring = vault.restore('latest', target, options)
        if (options.force || options.skipExisting) await restoring
        else await failsWith(restoring, 'ALREADY_EXISTS')
        if (options.force) expectSameTree(`${target}/src`, 'src')
      }
      expect(describeTree('outside')).toEqual(before)
    },
  )

  test.skipIf(ON_WINDOWS)('when an earlier restore has made a link where a folder belongs', async () => {
    const { vault, backup, root } = await snapshotVault(FILES)
    const withFolder = await backup()
    fs.rmSync('src/folder', { recursive: true })
    fs.symlinkSync(join(root, 'outside'), 'src/folder')
    const before = describeTree('outside')
    await vault.restore(await backup(), 'out')
    expect((await vault.restore(withFolder, 'out', { force: true })).ok).toBe(true)
    expect(textsIn('out')).toEqual({ 'src/file': 'inside', 'src/folder/file': 'inside' })
    expect(describeTree('outside')).toEqual(before)
  })

  test('when a file there has another name outside, even if only its mode is wrong', async () => {
    const { vault, backup, write } = await snapshotVault({ ...FILES, 'outside/same': 'inside' })
    fs.chmodSync('outside/same', 0o604)
    await backup()
    write({ 'out/src/folder/': '' })
    fs.linkSync('outside/file', 'out/src/file')
    fs.linkSync('outside/same', 'out/src/folder/file')
    const before = describeTree('outside')
    await vault.restore('latest', 'out', { force: true })
    expectSameTree('out/src', 'src')
    expect(describeTree('outside')).toEqual(before)
  })

  test('when the paths were given with ".." or from the root', async () => {
    const { vault, backup, root, names } = await snapshotVault(FILES)
    await backup(['src/folder/../../outside', join(root, 'src/file')])
    const expected = ['outside/file', relative(parse(root).root, join(root, 'src/file')).replaceAll(sep, '/')].sort()
    expect(await names()).toEqual(expected)
    await vault.restore('latest', 'out')
    expect(Object.keys(textsIn('out')).sort()).toEqual(expected)
  })
})

describe('files that are in the way', () => {
  const FILES = { 'src/a': 'one', 'src/b': 'two', 'src/deep/c.txt': 'three', 'src/deep/d': 'four' }

  test('stop a restore before it writes anything, or with skipExisting are left', async () => {
    const { vault, backup, write } = await snapshotVault(FILES)
    await backup()
    write({ 'out/src/deep/d': 'mine' })
    const before = describeTree('out')
    await failsWith(vault.restore('latest', 'out'), 'ALREADY_EXISTS', /deep.d.*--force/)
    await failsWith(vault.restore('latest', 'out', { force: true, skipExisting: true }), 'INVALID_ARGUMENT')
    await failsWith(vault.restore('latest', 'out/src/deep/d', { force: true }), 'IO', /folder/)
    expect(describeTree('out')).toEqual(before)
    expect(await vault.restore('latest', 'out', { skipExisting: true })).toMatchObject({ ok: true, files: 3, kept: 1 })
    expect(textsIn('out')).toEqual({ ...FILES, 'src/deep/d': 'mine' })
  })

  test('are replaced with force only if their bytes are wrong, whatever their size and time say', async () => {
    const { vault, backup, write, stores } = await snapshotVault(FILES)
    fs.utimesSync('src/a', 1000, 1000)
    await backup()
    await vault.restore('latest', 'out')
    write({ 'out/src/a': 'eno' })
    fs.utimesSync('out/src/a', 1000, 1000)
    fs.chmodSync('out/src/b', 0o700)
    setAttribute('out/src/deep/d', 'user.stray', 'yes')
    const { ino } = fs.statSync('out/src/b')
    expect(await vault.restore('latest', 'out', { force: true })).toMatchObject({ ok: true, files: 1, kept: 3 })
    expectSameTree('out/src', 'src')
    expect(fs.statSync('out/src/b').ino).toBe(ino)
    for (const store of stores) store.goOffline()
    expect(await vault.restore('latest', 'out', { force: true })).toMatchObject({ ok: true, files: 0, kept: 4 })
  })

  test('are replaced with force even if they are read-only', async () => {
    const { vault, backup, write } = await snapshotVault(FILES)
    await backup()
    write({ 'out/src/a': 'wrong', 'out/src/b': 'two' })
    for (const name of ['a', 'b']) fs.chmodSync(`out/src/${name}`, 0o444)
    expect(await vault.restore('latest', 'out', { force: true })).toMatchObject({ ok: true, files: 3, kept: 1 })
    expectSameTree('out/src', 'src')
  })

  // This is how a disk that takes two names for one looks to a restore: a name that no listing showed is taken.
  test.each([{}, { force: true }, { skipExisting: true }])(
    'are named and never replaced if they appear unlisted, with %o',
    async (options) => {
      const { vault, backup, write, stores } = await snapshotVault({ 'src/notes.txt': seeded('notes').bytes(200_000) })
      await backup()
      const pack = await largestPack(stores[0])
      stores[0].before = (_, name) => name.startsWith(pack) && write({ 'out/src/notes.txt': 'the other' })
      const report = await vault.restore('latest', 'out', options)
      const failures = [{ path: 'src/notes.txt', reason: expect.stringContaining('does not tell its name') }]
      expect(report).toMatchObject({ ok: false, files: 0, kept: 0, failures })
      expect(textsIn('out')).toEqual({ 'src/notes.txt': 'the other' })
    },
  )

  test('do not matter if include leaves them out', async () => {
    const { vault, backup, write } = await snapshotVault(FILES)
    await backup()
    const cases = [
      [['*.txt'], ['src/deep/c.txt']],
      [['deep/'], ['src/deep/c.txt', 'src/deep/d']],
      [
        ['/src/b', 'deep', '!d'],
        ['src/b', 'src/deep/c.txt'],
      ],
      [['absent'], []],
    ]
    for (const [index, [include, expected]] of cases.entries()) {
      write({ [`out${index}/src/a`]: 'mine' })
      await vault.restore('latest', `out${index}`, { include })
      expect(textsIn(`out${index}`)).toEqual({
        'src/a': 'mine',
        ...Object.fromEntries(expected.map((name) => [name, FILES[name]])),
      })
    }
  })
})

describe('lost bytes', () => {
  const BYTES = seeded('lost').bytes(200_000)

  /** Two snapshots, which both need a pack that has lost a row. */
  async function harmed() {
    const made = await snapshotVault({ 'src/lost': BYTES })
    letFilesSettle()
    const first = await made.backup()
    const pack = await largestPack(made.stores[0])
    made.write({ 'src/whole': 'whole' })
    const ids = [first, await made.backup()]
    await spoil(made.stores.slice(0, 3), pack)
    return { ...made, ids, pack }
  }

  const reportOfWatch = async (vault) => {
    const reports = []
    await vault.watch({ once: true, everyMs: 0, full: true, onAudit: (report) => reports.push(report) })
    return reports.find(({ ok }) => !ok)
  }
  const REPORTS = {
    audit: (vault) => vault.audit({ full: true }),
    repair: (vault) => vault.repair(),
    watch: reportOfWatch,
  }

  test('are named by replace', async () => {
    const { vault, stores, ids } = await harmed()
    stores[5].goOffline()
    const { ok, files } = await vault.replace(5, new TestStore('fresh'))
    expect(ok).toBe(false)
    expect(files.filter(({ snapshot }) => snapshot)).toMatchObject(
      ids.map((snapshot) => ({ snapshot, name: 'src/lost' })),
    )
  })

  test('in a second copy that nobody has read do not make gc drop the first', async () => {
    const { vault, backup, stores } = await snapshotVault({ 'src/file': BYTES })
    // Each of two backups at once stores the chunks, since neither sees the other's.
    const [id] = await Promise.all([backup(), backup()])
    const large = [...(await stores[0].contents('segments/'))].filter(([, bytes]) => bytes.length > 8 * 4096)
    const packs = [...new Set(large.map(([name]) => name.slice(0, name.lastIndexOf('-') + 1)))]
    expect(packs).toHaveLength(2)
    // A read asks for the copy that gc would keep.
    const reads = vi.spyOn(stores[0], 'read')
    await vault.get('src/file', { snapshot: id })
    const preferred = packs.find((pack) => reads.mock.calls.some(([name]) => name.startsWith(pack)))
    await spoil(stores.slice(0, 3), preferred)

    expect((await vault.gc({ maxUnused: 0 })).skipped).toMatchObject([{ reason: expect.stringContaining('twice') }])
    expectBytes(await vault.get('src/file', { snapshot: id }), BYTES)
    await vault.repair()
    expect((await vault.gc({ maxUnused: 0 })).skipped).toEqual([])
    expect((await vault.audit({ full: true })).ok).toBe(true)
    expectBytes(await vault.get('src/file', { snapshot: id }), BYTES)
  })

  test.each(['restore', ...Object.keys(REPORTS)])(
    'are named by %s, and the next backup heals every snapshot',
    async (call) => {
      const { vault, ids } = await harmed()
      if (call === 'restore') {
        const report = await vault.restore('latest', 'partial')
        expect(report).toMatchObject({ ok: false, files: 1, failures: [{ path: 'src/lost', lost: true }] })
        expect(textsIn('partial')).toEqual({ 'src/whole': 'whole' })
      } else {
        const report = await REPORTS[call](vault)
        expect(report.ok).toBe(false)
        expect(report.files.filter(({ snapshot }) => snapshot)).toMatchObject(
          ids.map((snapshot) => ({
            snapshot,
            name: 'src/lost',
            ok: false,
            lost: [{ offset: 0, length: BYTES.length }],
          })),
        )
      }
      expect((await vault.backup(['src'])).addedBytes).toBeGreaterThan(BYTES.length)
      expect((await vault.backup(['src'])).addedBytes).toBeLessThan(1000)
      expectBytes(await vault.get('src/lost', { snapshot: ids[0] }), BYTES)
      expect((await vault.gc()).ok).toBe(true)
      expect((await vault.audit({ full: true })).ok).toBe(true)
      expect((await vault.restore(ids[0], 'out')).ok).toBe(true)
    },
  )

  test('of a pack that gc had erased are blamed on no store when recover finds the rest', async () => {
    const { vault, backup, stores, keyFile } = await snapshotVault({ 'src/file': BYTES })
    await Promise.all([backup(), backup()])
    const before = await Promise.all(stores.map((store) => store.contents()))
    await vault.gc({ maxUnused: 0 })
    // As after a power cut: the deletions are undone on all stores but one, which keeps the copy that gc spared.
    for (const [column, objects] of before.entries())
      for (const [name, bytes] of column > 0 ? objects : []) await stores[column].write(name, bytes)
    const folder = join(scratch(), 'recovered')
    await Vault.recover(folder, { keyFile, stores })
    const recovered = await opened(folder, { stores })
    expect((await recovered.restore('latest', 'out', { onFault: ({ detail }) => expect.fail(detail) })).ok).toBe(true)
    expect((await recovered.status()).ok).toBe(true)
  })

  test("of an erased pack's manifest, on a store that kept it, are no lost file", async () => {
    const { vault, backup, stores, keyFile } = await snapshotVault({ 'src/file': BYTES })
    await backup()
    const manifests = [...(await stores[0].contents('manifests/')).keys()].filter((name) => !name.includes('packs/'))
    await vault.forget({ snapshots: ['latest'] })
    await vault.gc()
    expect(manifests).toHaveLength(2)
    for (const name of manifests) await stores[0].write(name, Buffer.from('rot'))
    expect(await Vault.recover(join(scratch(), 'again'), { keyFile, stores })).toMatchObject({
      ok: true,
      unreadable: [],
    })
  })

  test('never cost the file that is in their place', async () => {
    const { vault, write } = await harmed()
    write({ 'out/src/lost': 'mine' })
    expect((await vault.restore('latest', 'out', { force: true })).ok).toBe(false)
    expect(textsIn('out')).toEqual({ 'src/lost': 'mine', 'src/whole': 'whole' })
    await failsWith(vault.get('src/lost', { snapshot: 'latest' }), 'DATA_LOST')
  })

  test('are reported by recover if a whole pack is gone, and a backup then heals them', async () => {
    const { stores, keyFile, ids, pack } = await harmed()
    for (const store of stores)
      await store.tamper('segments/', (bytes, name) => (name.startsWith(pack) ? undefined : bytes))
    const folder = join(scratch(), 'recovered')
    const report = await Vault.recover(folder, { keyFile, stores })
    expect(report).toMatchObject({ ok: false, snapshots: 2, incompleteSnapshots: ids })
    const vault = await opened(folder, { stores })
    expect((await vault.restore('latest', 'partial')).failures).toMatchObject([{ path: 'src/lost', lost: true }])
    await vault.backup(['src'])
    expectBytes(await vault.get('src/lost', { snapshot: ids[0] }), BYTES)
  })
})
