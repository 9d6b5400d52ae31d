import { randomBytes } from 'node:crypto'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Catalog } from '../../src/catalog/catalog.js'
import { hiddenName } from '../../src/catalog/names.js'
import { collect } from '../../src/common/async.js'
import { failsWith } from '../support/vault.js'

const hex = () => randomBytes(16).toString('hex')
const ENTRY = { stamp: 2 ** 41, generation: 1, oldest: 1, size: 1, modifiedMs: -8.64e15, mac: Uint8Array.of(0, 255) }

/** What every catalog must do. `locate` gives a new catalog's location, and `dispose` removes one. */
export function describeCatalog(kind, locate, dispose = async () => {}) {
  /** Two connections to one new catalog, as two processes would have. */
  async function connect() {
    const options = { location: locate(), vaultId: hex(), identity: 'a vault' }
    const one = await Catalog.open({ ...options, create: true })
    await one.markReady()
    const two = await Catalog.open(options)
    onTestFinished(async () => {
      await dispose(one, options.vaultId)
      await Promise.all([one.close(), two.close()])
    })
    return { one, two, options }
  }

  /** Takes the file's lock, and gives the commit of its next version. */
  async function prepare(catalog, id, { name = id, keep = 1, published = true, ...rest } = {}) {
    const lease = hex()
    const { state } = await catalog.leases.queue(lease, id)
    const version = (state?.version ?? 0) + 1
    const stamp = 2 ** 41 + version
    const revision = {
      file: id,
      version,
      stamp,
      generation: 0,
      published,
      incomplete: [],
      manifest: Uint8Array.of(0, 255, version),
    }
    const head = { id, name: name ?? undefined, version, stamp, size: 2 ** 52 + 1 }
    return {
      lease,
      serial: state?.serial ?? 0,
      head,
      oldest: version - keep + 1,
      revisions: [revision],
      pages: [],
      placement: 0,
      ...rest,
    }
  }

  async function commit(catalog, id, options) {
    const change = await prepare(catalog, id, options)
    expect(await catalog.history.commit(change)).toBe(true)
    await catalog.leases.release(change.lease)
    return change.revisions[0]
  }

  const execute = (catalog, statement) => catalog.driver.transaction('write', (sql) => sql(statement))
  const tokens = (rounds) => ({ id: hex(), rounds, spent: 0, sealed: Uint8Array.of(1) })
  const versionsIn = async (catalog) => (await collect(catalog.history.all())).map(({ version }) => version)

  describe(`the ${kind} catalog`, () => {
    test('keeps large numbers, bytes and any name exactly, for other connections too', async () => {
      const { one, two } = await connect()
      const name = "it's a \0 名 ? $1"
      await commit(one, 'a', { name, pages: [{ id: 'p', sealed: Uint8Array.of(0, 1) }] })
      const state = await two.file('a')
      expect(state).toMatchObject({ name, size: 2 ** 52 + 1, stamp: 2 ** 41 + 1, serial: 1 })
      expect([...state.revisions[0].manifest]).toEqual([0, 255, 1])
      expect([...(await two.page('p'))]).toEqual([0, 1])
      expect(await two.file('b')).toBeUndefined()
    })

    test('lists live files by prefix in byte order, across batches', async () => {
      const { one } = await connect()
      const names = ['B', 'a', ...Array.from({ length: 300 }, (_, index) => `a/${String(index).padStart(3, '0')}`), 'é']
      const stub = { serial: 0, revisions: [], pages: [], prunedVersion: 0, prunedStamp: 0 }
      await one.history.restore(
        names.map((name) => [{ ...stub, head: { id: hex(), name, version: 1, stamp: 1, size: 0 } }]),
      )
      await commit(one, 'gone', { name: null })
      expect((await collect(one.list(''))).map(({ name }) => name)).toEqual(names)
      expect(await collect(one.list('a/'))).toHaveLength(300)
      expect(await collect(one.states())).toHaveLength(names.length + 1)
    })

    test('refuses one that is unfinished, of another vault, or of an unknown format', async () => {
      const { one, options } = await connect()
      await failsWith(Catalog.open({ ...options, identity: 'another' }), 'CATALOG_DAMAGED')
      await execute(one, 'UPDATE meta SET ready = 0')
      await failsWith(Catalog.open(options), 'CATALOG_DAMAGED', /interrupted/)
      await execute(one, 'UPDATE meta SET format = 3')
      await failsWith(Catalog.open(options), 'UNSUPPORTED_VERSION', /version 3/)
    })

    test('a transaction that fails changes nothing', async () => {
      const { one } = await connect()
      const change = await prepare(one, 'a')
      await expect(
        one.history.commit({ ...change, revisions: [...change.revisions, ...change.revisions] }),
      ).rejects.toThrow()
      expect(await one.file('a')).toBeUndefined()
      expect(await one.history.commit(change)).toBe(true)
    })

    test('writers take turns in order, and one whose lease has lapsed cannot commit', async () => {
      const { one, two } = await connect()
      const first = await prepare(one, 'a')
      expect(await two.leases.queue('second', 'a')).toBeUndefined()
      expect(await one.leases.queue('third', 'a')).toBeUndefined()
      await execute(one, `UPDATE leases SET expires_at = 1 WHERE id = '${first.lease}'`)
      expect(await one.leases.queue('third', 'a')).toBeUndefined()
      expect(await two.leases.queue('second', 'a')).toEqual({ state: undefined })
      await failsWith(one.history.commit(first), 'CONFLICT')
      expect(await one.leases.renew(first.lease)).toBe(false)
      expect(await one.leases.runningWrites()).toEqual(new Set(['second', 'third']))
    })

    test('a commit on an outdated version, or to a replaced store, does not happen', async () => {
      const { one } = await connect()
      await commit(one, 'a')
      const change = await prepare(one, 'a')
      await failsWith(one.history.commit({ ...change, serial: 0 }), 'CONFLICT')
      await one.place(1, Uint8Array.of(1), 3)
      expect(await one.history.commit(change)).toBe(false)
      expect((await one.file('a')).revisions).toMatchObject([{ version: 1, incomplete: [3] }])
    })

    test('no round is spent twice, by any number of connections at once', async () => {
      const { one, two } = await connect()
      const key = await commit(one, 'a', { tokens: { record: tokens(30) } })
      const taken = await Promise.all(
        Array.from({ length: 40 }, (_, index) => [one, two][index % 2].tokens.spend([key])),
      )
      const rounds = taken.flat().flatMap((record) => record?.spent ?? [])
      expect(rounds.sort((a, b) => a - b)).toEqual([...Array(30).keys()])
    })

    test('amended tokens move on with the rounds spent meanwhile, and are dropped if the set was renewed', async () => {
      const { one, two } = await connect()
      const record = tokens(30)
      const first = await commit(one, 'a', { tokens: { record } })
      await two.tokens.spend([first])
      const second = await commit(one, 'a', { tokens: { record, amendedFrom: first } })
      expect([await one.tokens.read(first), (await one.tokens.read(second)).spent]).toEqual([undefined, 1])
      await two.tokens.replace(second, tokens(30))
      const third = await commit(one, 'a', { tokens: { record, amendedFrom: second } })
      expect(await one.tokens.read(third)).toBeUndefined()
    })

    test('pruning spares what is retained, what a reader pinned, and what an unpublished version replaces', async () => {
      const { one, two } = await connect()
      const first = await commit(one, 'a', { keep: 2 })
      await commit(one, 'a', { keep: 2 })
      await commit(one, 'a', { keep: 2 })
      await two.leases.pin('reader', ['a'])
      await commit(one, 'a', { keep: 2 })
      await one.history.prune()
      expect(await versionsIn(one)).toEqual([2, 3, 4])
      await two.leases.release('reader')
      const last = await commit(one, 'a', { keep: 2, published: false })
      await one.history.prune()
      expect(await versionsIn(one)).toEqual([2, 3, 4, 5])
      await one.history.settle(last, { published: true, lacking: [] })
      await one.history.prune()
      expect(await versionsIn(one)).toEqual([4, 5])

      const unknown = [
        { ...last, version: 6, stamp: last.stamp + 1 },
        { ...last, generation: 1 },
        { ...first, stamp: last.stamp + 1 },
      ]
      expect(await Promise.all([first, last, ...unknown].map((id) => one.history.knows(id)))).toEqual([
        true,
        true,
        false,
        false,
        false,
      ])
    })

    const idsOf = async (claiming) => (await claiming).map(({ id }) => id)

    test('no time that a wrong clock left behind keeps a file from a watcher', async () => {
      const { one } = await connect()
      for (const id of ['a', 'b', 'c']) await commit(one, id)
      await one.leases.claim('dead', 0, 1)
      await execute(one, 'UPDATE leases SET expires_at = expires_at + 86400000')
      await execute(one, `UPDATE files SET audited_at = ${Date.now() + 86_400_000} WHERE id = 'b'`)
      // An age of a century stands for a clock that says 1970.
      expect(await idsOf(one.leases.claim('live', 100 * 365 * 86_400_000, 9))).toEqual(['a', 'b', 'c'])
    })

    test('findings of several calls add up, and each stays until its column is cleared', async () => {
      const { one, two } = await connect()
      for (const id of ['a', 'b']) await commit(one, id)
      await one.health.recordFiles([{ id: 'b', findings: [{ column: 1, status: 'corrupt' }], audited: false }])
      await two.health.recordFiles([{ id: 'b', findings: [{ column: 2, status: 'missing' }], audited: false }])
      await two.health.recordFiles([{ id: 'b', findings: [], cleared: [2], audited: false }])
      expect(await one.file('b')).toMatchObject({ auditedAt: 0, findings: [{ column: 1, status: 'corrupt' }] })
      expect(await one.health.knowsOfDamage()).toBe(true)
      expect(await one.leases.claimDamaged('first', 8, '')).toEqual(['b'])
      expect(await two.leases.claimDamaged('second', 8, '')).toEqual([])
    })

    test('keeps what recover could not account for, in tables that it makes when it needs them', async () => {
      const { one, two } = await connect()
      expect(await one.unexplained.read()).toEqual({ names: new Set(), unlisted: [] })
      await one.unexplained.change({ add: ['x', 'y'], unlisted: [3, 4] })
      await two.unexplained.change({ add: ['y'], remove: ['x'], listed: [3] })
      expect(await one.unexplained.read()).toEqual({ names: new Set(['y']), unlisted: [4] })
    })

    test("watchers take different files, longest unchecked first, and a dead one's are taken again", async () => {
      const { one, two } = await connect()
      for (const id of ['a', 'b', 'c', 'd']) await commit(one, id)
      await one.health.recordFiles([{ id: 'd', findings: [{ column: 11, status: 'missing' }], audited: true }])
      await execute(
        one,
        "UPDATE files SET audited_at = CASE id WHEN 'a' THEN 30 WHEN 'b' THEN 10 WHEN 'c' THEN 20 ELSE audited_at END",
      )
      expect(await idsOf(one.leases.claim('first', 3_600_000, 2))).toEqual(['b', 'c'])
      expect(await idsOf(two.leases.claim('second', 3_600_000, 2))).toEqual(['a'])
      await execute(one, "UPDATE leases SET expires_at = 1 WHERE id = 'first'")
      expect(await idsOf(two.leases.claim('third', 3_600_000, 9))).toEqual(['b', 'c'])
      expect((await two.file('d')).findings).toEqual([{ column: 11, status: 'missing' }])
    })

    test('the census counts a file once for each change, and gives its rows and objects', async () => {
      const { one, two } = await connect()
      const [a, b, c] = ['000a', '000b', 'fffc']
      const counted = []
      const count = async ({ id, version }) => {
        counted.push(id)
        return { rows: 2 * version, objects: [{ name: `x/${id}-${version}`, bytes: 2 ** 33 }] }
      }
      for (const id of [a, b, c]) await commit(one, id)
      await one.census.refresh(count)
      await two.census.refresh(count)
      await commit(one, b)
      await two.census.refresh(count)
      expect(counted).toEqual([a, b, c, b])

      const every = (rows) => [...Array(rows).keys()]
      const ranksIn = ({ drawn }) => drawn.map(({ file, rank }) => `${file.at(-1)}${rank}`).sort()
      expect(ranksIn(await one.census.draw(undefined, every)).join(' ')).toBe('a0 a1 b0 b1 b2 b3 c0 c1')
      expect(ranksIn(await one.census.draw([c, a], every)).join(' ')).toBe('a0 a1 c0 c1')
      expect(await one.census.draw(undefined, () => [7])).toEqual({ rows: 8, drawn: [{ file: c, rank: 1 }] })
      expect(await one.census.objectsFrom(`x/${b}`, 1)).toEqual({
        before: `x/${a}-1`,
        objects: [{ name: `x/${b}-2`, bytes: 2 ** 33, file: b }],
      })
      expect((await one.census.objectsOf([c, b])).map(({ name }) => name)).toEqual([`x/${b}-2`, `x/${c}-1`])
    })

    test('keeps bookmarks, and gives a job to one watcher at a time', async () => {
      const { one, two } = await connect()
      expect(await one.bookmarks.read('a')).toBeUndefined()
      await Promise.all([one.bookmarks.write('a', 'first'), two.bookmarks.write('b', '')])
      await two.bookmarks.write('a', 'second')
      expect([await one.bookmarks.read('a'), await one.bookmarks.read('b')]).toEqual(['second', ''])
      expect(Math.abs((await one.bookmarks.now()) - Date.now())).toBeLessThan(3_600_000)
      const claims = await Promise.all([one.leases.claimJob('first', 'job'), two.leases.claimJob('second', 'job')])
      expect(claims.toSorted()).toEqual([false, true])
      await one.leases.release(claims[0] ? 'first' : 'second')
      expect(await two.leases.claimJob('third', 'job')).toBe(true)
    })

    /** Commits a pack with version `version` of some names, in the place of their earlier entries. */
    async function commitPack(catalog, id, names, version, changed = {}) {
      const { lease, head, revisions } = await prepare(catalog, id, { name: hiddenName(`pack/${id}`) })
      const pack = {
        head: { ...head, version: 0 },
        revisions: [{ ...revisions[0], version: 0 }],
        pages: [],
        contents: { sealed: Uint8Array.of(0, 255), total: names.length },
      }
      const entries = names.map((name, start) => ({ ...ENTRY, name, version, pack: id, start }))
      const decide = (states) => {
        return { pack, entries, removals: [], oldEntries: states.flatMap((state) => state.entries), oldRemovals: [] }
      }
      const files = names.map((name) => ({ id: hex(), name }))
      const committing = catalog.packs.commit({ lease, placement: 0, files, decide, ...changed })
      return committing.finally(() => catalog.leases.release(lease))
    }

    test('an upgrade keeps every row, happens once, is followed by other connections, and stops old statements', async () => {
      const { one, two, options } = await connect()
      const three = await Catalog.open(options)
      onTestFinished(() => three.close())
      await commit(one, 'a')
      const before = await one.file('a')
      await Promise.all([one.driver.upgrade(), three.driver.upgrade()])
      expect([two.format, await two.file('a'), two.format]).toEqual([1, before, 2])
      await commit(two, 'a')
      expect(await one.file('a')).toMatchObject({ version: 2 })
      // In capitals the name is not rewritten, so it reaches the view as an earlier release's statements do.
      for (const rows of ['FILES', "FILES WHERE id = 'a'", "FILES WHERE id = 'absent'", 'REVISIONS']) {
        await expect(execute(one, `SELECT * FROM ${rows}`)).rejects.toThrow(/format version 2/)
      }
    })

    test('keeps entries exactly, and lists them among the other files in byte order without hidden names', async () => {
      const { one, two } = await connect()
      await one.driver.upgrade()
      const many = Array.from({ length: 300 }, (_, index) => `a/${String(index).padStart(3, '0')}`)
      const names = ["\0 it's ? $1", 'B', ...many, 'files', 'é']
      await commit(one, 'own', { name: 'b' })
      await commitPack(one, 'p', [hiddenName('folder/a/'), ...names.toReversed()], 1)
      const listed = async (prefix) => (await collect(two.heads(prefix))).flat().map(({ name }) => name)
      expect(await listed('')).toEqual(names.toSpliced(-2, 0, 'b'))
      expect(await listed(hiddenName('folder/'))).toEqual([hiddenName('folder/a/')])
      const [{ entries }] = await two.named([{ id: 'x', name: 'é' }])
      expect(entries.map((entry) => ({ ...entry, mac: Uint8Array.from(entry.mac) }))).toEqual([
        { ...ENTRY, name: 'é', version: 1, pack: 'p', start: 1 },
      ])
      expect(await two.packs.under('a/')).toEqual(new Map([['p', 300]]))
    })

    test('a pack is retired with its last entry, and pruned once no reader holds it', async () => {
      const { one, two } = await connect()
      await one.driver.upgrade()
      const counts = async () => (await two.packs.all()).map(({ id, live, total }) => `${id} ${live}/${total}`)
      await commitPack(one, 'p', ['a', 'b'], 1)
      await commitPack(one, 'q', ['a'], 2)
      expect(await counts()).toEqual(['p 1/2', 'q 1/1'])
      await two.leases.pin('reader', ['p'])
      await commitPack(one, 'r', ['b'], 2)
      await one.history.prune()
      expect([await counts(), [...(await two.packs.contents('p'))]]).toEqual([
        ['q 1/1', 'r 1/1'],
        [0, 255],
      ])
      await two.leases.release('reader')
      await one.history.prune()
      expect(await two.packs.contents('p')).toBeUndefined()
    })

    test('a batch without its lease, or to a replaced store, does not happen', async () => {
      const { one } = await connect()
      await one.driver.upgrade()
      await failsWith(commitPack(one, 'p', ['a'], 1, { lease: 'lapsed' }), 'CONFLICT')
      await one.place(1, Uint8Array.of(1))
      expect(await commitPack(one, 'p', ['a'], 1)).toBe(false)
      expect(await one.packs.all()).toEqual([])
    })

    test("keeps each store's record", async () => {
      const { one, two } = await connect()
      for (const ok of [true, false, true]) await one.health.recordStores([{ location: 'x', ok }])
      const [record] = await two.health.stores()
      expect(record).toMatchObject({ location: 'x', audits: 3, failures: 1 })
      expect(record.auditedAt).toBeGreaterThanOrEqual(record.failedAt)
      expect(Math.abs(record.failedAt - Date.now())).toBeLessThan(3_600_000)
    })
  })
}
