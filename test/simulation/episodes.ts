// Steps that arrange a rare state on purpose. Each begins and ends with a healed vault, and some go beyond k bad stores
// in ways that must still lose nothing.
import './hooks.js'
import { expect, vi } from 'vitest'
import { LEASE_MS } from '../../src/catalog/leases.js'
import { Vault, verifyTickets } from '../../src/index.js'
import { expectBytes } from '../support/vault.js'
import { change } from './changes.js'
import { disks } from './disks.js'
import { FAULTS, flipped } from './faults.js'
import { ignoring } from './simulation.js'
import { world } from './world.js'

/** The file that an episode makes and removes again. */
const OWN = 'episode'

const filesOn = (store, prefix) => disks.get(store).files(prefix)
const someOf = (random, items, count) => random.shuffle(items).slice(0, count)

/** Heals the vault, and makes sure that the stores have segments. */
async function healWithData(run) {
  await run.heal()
  if ([...run.files.values()].some((versions) => versions.at(-1).length > 0)) return
  await run.change(change('put', 'a', 0, run.random.bytes(1 + run.random.int(3 * run.rowBytes))))
}

/** Heals the vault and puts a file. Gives its bytes, and a way to find its objects on a store. */
async function putOwn(run, rows, options = {}) {
  await run.heal()
  const before = new Set(filesOn(run.stores[0], '').map(({ name }) => name))
  const bytes = run.random.bytes(rows * run.rowBytes)
  await run.vault.put(OWN, bytes, options)
  return { bytes, objectsOn: (store, prefix) => filesOn(store, prefix).filter(({ name }) => !before.has(name)) }
}

/** Changes a byte of a file's first row on a store. */
function harmFirstRow(run, store, objectsOn) {
  const { node, set } = objectsOn(store, 'segments/').find(({ name }) => name.endsWith('-0'))
  set(Buffer.concat([flipped(node.data.subarray(0, 100), run.random), node.data.subarray(100)]))
  run.honest.delete(store)
}

/** Markers rot and other stores are away while the vault is recovered and repaired. No block is harmed. */
async function confuseColumns(run) {
  await healWithData(run)
  const { random, shape } = run
  // `recover` learns the vault's shape from a marker, so one store keeps its own.
  const [, ...others] = random.shuffle(run.stores)
  const away = others.splice(0, random.int(Math.min(shape.parity, others.length - 1) + 1))
  const rotten = others.slice(0, 1 + random.int(others.length))
  run.note(`${rotten} rotten, ${away} away`)
  await run.boot(run.image('loss'))
  for (const store of rotten) FAULTS['damages its marker'](disks.get(store), random)
  const absences = [{ mounted: false }, { callsLeft: 0 }, { callsLeft: 0, hangs: true }]
  for (const store of away) Object.assign(disks.get(store), random.pick(absences))
  for (const store of [...rotten, ...away]) run.honest.delete(store)
  await run.recover(run.stores.filter((store) => !away.includes(store) || random.int(4) > 0))
  await run.verify()
  run.expectHonestUnnamed(await run.vault.repair())
  await run.verify()

  await run.endOutages()
  if (random.int(2) === 0) await run.boot(run.image('loss'))
  await run.recover()
  await run.verify()
  expect(await run.vault.repair(), 'no store needs to be replaced').toMatchObject({ ok: true })
  await run.heal()
}

/** Every store loses every manifest. Then the vault is repaired, or its folder is lost before the manifests turn up. */
async function loseManifests(run) {
  await healWithData(run)
  await run.expectTidyAfterGc()
  const { random, stores } = run
  // Otherwise a power cut could bring back manifests that gc has just deleted.
  for (const store of stores) disks.set(store, disks.get(store).copy())
  const blocks = () =>
    stores.map((store) =>
      filesOn(store, 'segments/')
        .map(({ name }) => name)
        .sort(),
    )
  const before = blocks()
  const manifests = stores.map((store) => filesOn(store, 'manifests/'))
  for (const { set } of manifests.flat()) set(undefined)
  run.honest.clear()
  const audit = await run.vault.audit()
  expect(audit.stores.map(({ status }) => status)).toEqual(stores.map(() => 'missing'))

  if (random.int(3) > 0) {
    await run.boot(run.image('loss'))
    for (const store of someOf(random, stores, random.int(run.shape.parity + 1))) disks.get(store).mounted = false
    expect(await run.recover()).toMatchObject({ ok: false, files: 0, unexplained: { segments: before[0].length } })
    await run.vault.gc().catch(ignoring('TOO_FEW_STORES'))
    await run.endOutages()
    await run.survive(() => run.vault.gc(), { kind: 'power', after: random.int(4) })
    await run.vault.gc()
    expect(blocks(), 'gc keeps what recover could not account for').toEqual(before)
    for (const [index, store] of stores.entries()) {
      for (const { name, node } of manifests[index]) disks.get(store).plant(name, node.data)
    }
    expect(await run.recover()).toMatchObject({ ok: true })
  }
  await run.heal()
  await run.verify()
}

/** A read or an edit meets a bad block. The damage then moves to the fingerprints, where no spot check would find it. */
async function glimpseDamage(run) {
  const { random } = run
  // Too large for a pack, since an edit would leave a pack and its damage behind.
  const { objectsOn } = await putOwn(run, Math.max(2, run.shape.segmentRows / 4))
  const [store] = run.stores
  const segments = objectsOn(store, 'segments/')
  harmFirstRow(run, store, objectsOn)
  const edits = random.int(2) === 0
  await (edits ? run.vault.update(OWN, 5, random.bytes(3)) : run.vault.get(OWN))
  for (const { node, set } of segments) {
    set(Buffer.concat([node.data.subarray(0, -1), flipped(node.data.subarray(-1), random)]))
  }
  const meanwhile = [
    () => run.vault.audit(),
    () => run.vault.append(OWN, random.bytes(9)),
    () => run.survive(async () => {}, { kind: 'power', after: 0 }),
  ]
  const reports = [() => run.vault.status(), () => run.vault.audit({ names: [OWN] })]
  for (const step of random.shuffle(meanwhile)) {
    await step()
    for (const ask of reports) {
      const report = await ask()
      expect(report.ok, 'damage that was seen is still reported').toBe(false)
      expect(report.stores[0]).toMatchObject({ location: store, status: 'corrupt' })
      run.expectHonestUnnamed(report)
    }
  }
  await run.heal()
  await run.vault.remove(OWN)
}

/** Stores harm a public file, and some of them may discard its repair. A fresh ticket must agree with `repair`. */
async function harmPublicFile(run) {
  const { random, shape } = run
  const { objectsOn } = await putOwn(run, 2 + random.int(3), { public: true })
  const { vault, stores } = run
  if (random.int(2) === 0) {
    run.note('a lost row is overwritten')
    for (const store of someOf(random, stores, shape.parity + 1)) harmFirstRow(run, store, objectsOn)
    for (let count = 0; count < shape.keep; count++) await vault.update(OWN, 0, random.bytes(run.rowBytes))
  }
  for (const store of someOf(random, stores, 1)) {
    const [prefix, discards] = [random.pick(['segments/', 'tags/']), random.int(2) === 0]
    // Only tags can go too where a row is lost already.
    const lost = run.honest.size < stores.length ? 'tags/' : prefix
    run.note(`${store} drops ${lost}${discards ? ' and discards writes' : ''}`)
    for (const { set } of objectsOn(store, lost)) set(undefined)
    disks.get(store).discards = discards
    run.honest.delete(store)
  }
  for (const discarding of [stores.some((store) => disks.get(store).discards), false]) {
    const repair = await vault.repair({ names: [OWN] })
    const verdict = await verifyTickets([await vault.ticket(OWN)])
    for (const report of [repair, { stores: verdict.stores }]) run.expectHonestUnnamed(report)
    expect({ repair: repair.ok, ticket: verdict.ok }).toEqual({ repair: !discarding, ticket: !discarding })
    await run.endOutages()
  }
  await vault.remove(OWN)
  await run.heal()
}

/** A call stalls until its lease has lapsed. Meanwhile another process may replace the file, and runs gc. */
async function outliveLease(run) {
  const { random, shape } = run
  const { bytes } = await putOwn(run, 1 + random.int(5))
  const { vault } = run
  const edit = change(random.pick(['put', 'update', 'insert']), OWN, 7, random.bytes(2 * run.rowBytes))
  const [kind, call] = random.pick([
    ['write', () => edit.run(vault)],
    ['write', () => edit.run(vault)],
    ['read', () => vault.get(OWN)],
    ['audit', () => vault.audit({ names: [OWN], full: random.int(2) === 0 })],
    ['repair', () => vault.repair({ names: [OWN] })],
  ])
  const replaced = kind !== 'write' || random.int(2) === 0
  const after = random.int(random.pick([2, 6, 20]) * run.stores.length)
  run.note(`a ${kind} stalls after ${after} calls`)
  world.stallAfter(after)
  const stalled = Promise.allSettled([call()])
  await world.idle()
  world.stallAfter(Infinity)
  vi.setSystemTime(Date.now() + LEASE_MS + 1)

  const other = await Vault.open(run.machine.folder)
  const seen = await other.get(OWN)
  const newer = random.bytes(run.rowBytes + 1)
  if (replaced) for (let count = 0; count < shape.keep; count++) await other.put(OWN, newer, { overwrite: true })
  run.expectHonestUnnamed(await other.gc())
  await other.close()
  world.resume()

  const [{ value, reason }] = await stalled
  if (reason) ignoring('CONFLICT')(reason)
  run.note(reason?.code ?? 'it finishes')
  const written = kind === 'write' && !reason
  // A write that lost its lease may be acknowledged only if it had committed by then.
  expectBytes(seen, written ? edit.next(bytes) : bytes)
  expectBytes(await vault.get(OWN), replaced ? newer : seen)
  if (value && kind === 'read') expectBytes(value, bytes)
  else if (value) run.expectHonestUnnamed({ stores: [...(value.stores ?? value.faults), ...(value.repaired ?? [])] })
  expect(await vault.status()).toMatchObject({ ok: true })
  await vault.remove(OWN)
}

/** Stores sleep through removals and a repack, or are put back as they were before. Then the folder is lost. */
async function returnWithOldPacks(run) {
  await run.heal()
  const { random, shape, stores } = run
  const names = ['removed', 'replaced', 'kept', 'alone'].map((name) => `${OWN}/${name}`)
  const put = (name) => change('put', name, 0, random.bytes(random.pick([0, 9, 600])))
  const remove = (name) => change('remove', name, 0, [])
  await run.changeAll(names.slice(0, 3).map(put))
  await run.change(put(names[3]))
  const old = someOf(random, stores, 1 + random.int(shape.parity)).map((store) => [store, disks.get(store).copy()])
  run.note(`${old.map(([store]) => store)} go back`)
  await run.changeAll([remove(names[0]), put(names[1]), remove(names[3])])
  await run.expectTidyAfterGc()
  // Merging moves the removals once more, and a name that comes back takes the place of its own.
  await run.change(put(random.pick(names)))
  await run.expectTidyAfterGc()

  for (const [store, disk] of old) {
    disks.set(store, disk)
    run.honest.delete(store)
  }
  for (let count = 0; count < 2; count++) {
    await run.boot(run.image('loss'))
    await run.recover(stores.filter((store) => run.honest.has(store) || random.int(4) > 0))
    await run.verify()
    await run.catchUp()
    await run.vault.gc().catch((error) => run.expectExcused(error))
    await run.verify()
  }
  await run.heal()
  await run.changeAll(names.filter((name) => run.files.has(name)).map(remove))
  await run.expectTidyAfterGc()
}

export const EPISODES = {
  confuseColumns,
  loseManifests,
  glimpseDamage,
  harmPublicFile,
  outliveLease,
  returnWithOldPacks,
}
