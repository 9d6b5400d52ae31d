import './hooks.js'
import { writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { expect, vi } from 'vitest'
import { collect } from '../../src/common/async.js'
import { Vault } from '../../src/index.js'
import { isDamaged } from '../../src/stores/faults.js'
import { closeContext, openContext } from '../../src/vault/folder/open.js'
import { parseManifestName } from '../../src/vault/format/object-names.js'
import { referencedObjects } from '../../src/vault/records/references.js'
import { expectSnapshots, plant } from '../crash/trees.js'
import { seeded } from '../support/random.js'
import { expectBytes, PAYLOAD } from '../support/vault.js'
import type { Change, FolderChange } from './changes.js'
import { manifestsWritten, wrongMarkers } from './columns.js'
import { addDisk, disks } from './disks.js'
import { Machine } from './machine.js'
import { takeStock } from './tidy.js'
import { world } from './world.js'

export const LONG = process.env.npm_lifecycle_event === 'simulate'

/** `kill` ends the process, `power` also loses what was not synced, and `loss` also takes the owner's folder. */
export interface Crash {
  kind: 'kill' | 'power' | 'loss'
  /** The writes that happen first. If the operation has no more, the crash comes right after its reply. */
  after: number
}

/** A vault in the simulated world, and what it must hold. */
export class Simulation {
  readonly machine = new Machine()
  readonly keyFile = join(this.machine.root, 'key')
  readonly random
  readonly shape
  readonly rowBytes
  vault
  /** Each file's retained versions, oldest first. */
  files = new Map<string, Uint8Array[]>()
  /** The attributes of folders, by names that end in a slash. */
  folders = new Map<string, object>()
  /** Each snapshot's tree, by its id. It stays undefined in a run that makes none. */
  snapshots: Map<string, string[]> | undefined
  /** The stores that the user would name to `recover`. */
  stores: string[]
  /** Stores that have done all that was asked since the last repair. There are always at least m. */
  honest: Set<string>
  /** Manifests from before the last recovery that it was not shown by every honest store. */
  #unseen = new Set<string>()

  constructor(seed, shape) {
    world.reset(seed)
    disks.clear()
    wrongMarkers.length = 0
    manifestsWritten.clear()
    this.random = seeded(`simulation ${seed}`)
    this.shape = shape
    this.rowBytes = shape.data * PAYLOAD
    this.stores = Array.from({ length: shape.data + shape.parity }, addDisk)
    this.honest = new Set(this.stores)
  }

  async create() {
    const { data, ...options } = this.shape
    this.vault = await Vault.create(this.machine.folder, { ...options, stores: this.stores })
    writeFileSync(this.keyFile, this.machine.image().get('key'))
  }

  async open() {
    this.vault = await Vault.open(this.machine.folder)
  }

  async close() {
    await this.vault?.close()
    this.vault = undefined
    await world.idle()
  }

  async recover(stores = this.stores) {
    await this.close()
    const honest = stores.filter((store) => this.honest.has(store))
    const shown = honest.map((store) => new Set(manifestsOn([store])))
    this.#unseen = new Set([...manifestsWritten].filter((name) => !shown.every((names) => names.has(name))))
    const report = await Vault.recover(this.machine.folder, {
      keyFile: this.keyFile,
      stores: this.random.shuffle(stores),
    })
    // Unless every store is heard, an erased pack whose manifest a bad store has kept and spoilt may pass for a lost one.
    const doubts = honest.length < this.shape.data + this.shape.parity
    const unreadable = report.unreadable.filter(({ name, version }) => !(doubts && name === null && version === 0))
    expect({ conflicts: report.conflicts, unreadable }).toEqual({ conflicts: [], unreadable: [] })
    expect(report.incompleteSnapshots).toEqual([])
    this.expectHonestUnnamed(report)
    await this.open()
    return report
  }

  /**
   * In format 2, gc cannot tell an old manifest from the work of a newer catalog, unless the last recovery accounted for it.
   * It may then refuse to run, and a recovery with every store must end that.
   */
  async catchUp() {
    const upgraded = this.stores.some((store) => disks.get(store).files('marker')[0]?.node.data[4] === 2)
    if (!upgraded || !manifestsOn(this.stores).some((name) => this.#unseen.has(name))) return
    const isStale = (error) => error.code === 'CATALOG_STALE' || this.expectExcused(error)
    await this.endOutages()
    if ((await this.vault.gc().catch(isStale)) !== true) return
    await this.recover()
    if (this.honest.size < this.stores.length && (await this.vault.gc().catch(isStale)) === true) await this.heal()
  }

  /** Every disk works again, and first finishes the calls that hung on it. */
  async endOutages() {
    for (const disk of disks.values()) disk.endOutage()
    world.resume()
    await world.idle()
  }

  /** Everything as a crash of that kind would leave it now. */
  image(kind = 'kill') {
    const { random, machine } = this
    const odds = kind === 'kill' ? [true] : random.pick([[false], [true, false]])
    return {
      disks: [...disks].map(([location, disk]) => [location, disk.copy(() => random.pick(odds))]),
      folder: kind === 'loss' ? new Map() : machine.image(kind === 'kill' ? undefined : random.pick),
    }
  }

  /** Starts a new process on an image. The vault is not open yet. */
  async boot(image) {
    await this.close()
    disks.clear()
    for (const [location, disk] of image.disks) disks.set(location, disk.copy())
    this.machine.boot(image.folder)
  }

  /** Runs `work`, and the crash. `cutShort` means that the user never saw its result or its error. */
  async attempt(work, crash?: Crash) {
    vi.setSystemTime(Date.now() + this.random.pick([0, 1, 5000, 5000, -2000]))
    let image: object | undefined
    if (crash) {
      world.crashAfter(crash.after, () => {
        image = this.image(crash.kind)
      })
    }
    const [{ value, reason: error }] = await Promise.allSettled([work()])
    const cutShort = world.dead
    world.crash()
    if (image) await this.boot(image)
    return cutShort ? { cutShort } : { cutShort, value, error }
  }

  /** `attempt`, and then what the user does to go on: open the vault, or recover it. */
  async survive(work, crash?: Crash) {
    const outcome = await this.attempt(work, crash)
    if (crash?.kind === 'loss') {
      await this.endOutages()
      await this.recover()
    } else if (crash) await this.open()
    return outcome
  }

  /** Makes a change. It must have happened if it was acknowledged, and otherwise whole or not at all. */
  async change(change: Change, crash?: Crash) {
    const { cutShort, outcomes } = await this.changeAll([change], crash)
    return { ...outcomes[0], cutShort }
  }

  /** Makes changes to different names at once, so that the small ones share batches. Each is judged by its own reply. */
  async changeAll(changes: (Change | FolderChange)[], crash?: Crash) {
    const marksBefore = []
    for (const change of changes) marksBefore.push(await this.#markOf(change))
    const replies = new Map()
    const call = async (change) => {
      const [{ value, reason: error }] = await Promise.allSettled([change.run(this.vault)])
      if (!world.dead) replies.set(change, { value, error })
    }
    const { cutShort } = await this.survive(() => Promise.all(changes.map(call)), crash)

    const outcomes = []
    for (const [index, change] of changes.entries()) {
      const reply = replies.get(change)
      const { value, error } = reply ?? {}
      const refused = error !== undefined && error.code === change.mayFailWith
      if (error && !refused) this.expectExcused(error)
      if (value?.faults) this.expectHonestUnnamed({ stores: value.faults })
      const happened = reply
        ? !refused && value !== false && error?.code !== 'TOO_FEW_STORES'
        : (await this.#markOf(change)) !== marksBefore[index]
      if (happened) this.apply(change)
      outcomes.push({ value, error, happened })
    }
    await this.verify(crash ? undefined : changes.map(({ name }) => name))
    return { cutShort, outcomes }
  }

  /** Backs a tree up. There must be a snapshot if that was acknowledged, and otherwise a whole one or none. */
  async takeSnapshot(tree: string[], crash?: Crash) {
    this.snapshots ??= new Map()
    const source = plant(join(this.machine.root, 'source'), tree)
    const { cutShort, value, error } = await this.survive(() => this.vault.backup([source]), crash)
    if (error) this.expectExcused(error)
    if (value) this.expectHonestUnnamed({ stores: value.faults })
    const id = value?.snapshot.id ?? (await this.vault.snapshots()).find((each) => !this.snapshots.has(each.id))?.id
    if (id) this.snapshots.set(id, tree)
    await this.verify()
    return { cutShort, id, happened: id !== undefined }
  }

  /** Forgets snapshots. All must be gone if that was acknowledged, and otherwise each is whole or gone. */
  async forget(ids: string[], crash?: Crash) {
    const { cutShort, value, error } = await this.survive(() => this.vault.forget({ snapshots: ids }), crash)
    if (error) throw error
    if (value) this.expectHonestUnnamed({ stores: value.faults })
    const left = cutShort ? (await this.vault.snapshots()).map(({ id }) => id) : []
    const gone = ids.filter((id) => !left.includes(id))
    for (const id of gone) this.snapshots.delete(id)
    await this.verify()
    return { cutShort, happened: gone.length > 0 }
  }

  /** Makes a change to the model alone. */
  apply(change: Change | FolderChange) {
    const { name } = change
    const before = this.files.get(name) ?? []
    const bytes = 'next' in change && change.next(before.at(-1))
    if (bytes) this.files.set(name, [...before, bytes].slice(-this.shape.keep))
    else if (change.attributes) this.folders.set(name, change.attributes)
    else for (const model of [this.files, this.folders]) model.delete(name)
  }

  /** Something that is different once a change has happened. */
  async #markOf({ name, next }) {
    if (next) return this.vault.stat(name).then((file) => file.version, ignoring('NOT_FOUND'))
    return JSON.stringify((await collect(this.vault.folders(name))).find((folder) => folder.name === name))
  }

  /** The only errors allowed are those that say that too few stores work, when that is so. */
  expectExcused(error) {
    const { data, parity } = this.shape
    // An erased pack's manifest that one store still has can be told from a new one only while every store answers.
    const needsEveryStore = error.code === 'CATALOG_STALE' && error.message.includes('could not be listed')
    if (needsEveryStore && this.snapshots && this.honest.size < data + parity) return
    const few = this.honest.size < Math.max(data + 1, parity)
    if (!few || !['TOO_FEW_STORES', 'MANIFEST_PENDING'].includes(error.code)) throw error
  }

  expectHonestUnnamed({ stores, files = [] }) {
    const reports = [...stores, ...(Array.isArray(files) ? files.flatMap(({ faults }) => faults) : [])]
    // A store may have spoilt a pack that repair passed over, because gc had given it up, and that is now in use again.
    for (const { status, location, detail } of this.snapshots ? reports : []) {
      if (status === 'ok' || !this.honest.has(location)) continue
      if (
        disks
          .get(location)
          .spoilt()
          .some((name) => detail.includes(name))
      )
        this.honest.delete(location)
    }
    const named = reports.filter(({ status, location }) => status !== 'ok' && this.honest.has(location))
    if (named.length > 0) expect.fail(`An honest store is named: ${JSON.stringify(named)}`)
  }

  /** The vault lists exactly the model's files, and gives every retained version of the named ones, and restores every snapshot. */
  async verify(names = [...this.files.keys()]) {
    expect(wrongMarkers, 'no store is marked as a column that it does not hold').toEqual([])
    const listed = []
    for await (const { name } of this.vault.list()) listed.push(name)
    expect(listed).toEqual([...this.files.keys()].sort())
    const folders = await collect(this.vault.folders())
    expect(folders).toEqual([...this.folders.keys()].sort().map((name) => ({ name, ...this.folders.get(name) })))
    const faults = []
    const onFault = (fault) => faults.push(fault)
    for (const name of names.filter((each) => this.files.has(each))) {
      const expected = this.files.get(name)
      const versions = await this.vault.versions(name)
      expect(versions.map(({ size }) => size)).toEqual(expected.map(({ length }) => length))
      for (const [index, { version }] of versions.entries()) {
        expectBytes(await this.vault.get(name, { version, onFault }), expected[index])
      }
    }
    if (this.snapshots) faults.push(...(await expectSnapshots(this.vault, this.snapshots, this.machine.root)))
    this.expectHonestUnnamed({ stores: faults })
    const damaged = faults.filter(isDamaged)
    if (damaged.length === 0) return
    const { stores } = await this.vault.status()
    for (const { column } of damaged) expect(stores[column].status, 'status knows what a read saw').not.toBe('ok')
  }

  /** Ends the outages, repairs, and replaces the stores that are gone. Then everything must be in order. */
  async heal() {
    await this.endOutages()
    const report = await this.vault.repair()
    this.expectHonestUnnamed({ stores: [...report.stores, ...report.repaired] })
    for (const { column, status } of report.stores) {
      if (status === 'ok') continue
      expect(status).toBe('unreachable')
      await this.vault.replace(column, addDisk())
    }
    const audit = await this.vault.audit({ full: true })
    expect(audit.stores.filter(({ status }) => status !== 'ok')).toEqual([])
    expect(await this.vault.status()).toMatchObject({ ok: true })
    this.stores = audit.stores.map(({ location }) => location)
    this.honest = new Set(this.stores)
    await this.catchUp()
  }

  /** On a healed vault, one gc leaves nothing for a second, and no object, row or temporary file that nothing uses. */
  async expectTidyAfterGc() {
    // `recover` cannot tell a write that a crash cut short from a file whose manifests are lost.
    expect(await this.vault.gc({ dropUnexplained: true })).toMatchObject({ ok: true })
    expect(await this.vault.gc()).toMatchObject({ ok: true, objectsRemoved: 0, filesCompacted: 0, packsRewritten: 0 })
    const context = await openContext(this.machine.folder)
    const used = [...(await referencedObjects(context, undefined)), 'marker'].sort()
    const { manifests, versions, wasteful } = await takeStock(context).finally(() => closeContext(context))
    expect(wasteful).toEqual([])
    const listed = []
    for await (const { name } of this.vault.list()) listed.push(...(await this.vault.versions(name)).map(() => name))
    expect(versions, 'the stores hold just the versions that are listed').toEqual(listed.sort())
    expect(used.filter((name) => name.startsWith('manifests/'))).toHaveLength(manifests)
    // gc leaves alone what the owner never made.
    const isForged = (name) => /^manifests\/(packs\/)?..\/\w/.test(name) && !parseManifestName(context.keys, name)
    // The public key stays when the last public file goes.
    const isSpare = (name) => name === 'public-key' && !used.includes(name)
    for (const store of this.stores) {
      const names = disks
        .get(store)
        .files()
        .map(({ name }) => name)
      expect(names.filter((name) => !isForged(name) && !isSpare(name)).sort()).toEqual(used)
    }
    for (const { mountPoint } of disks.values()) expect(mountPoint.entries.size).toBe(0)
  }
}

function manifestsOn(stores) {
  return stores.flatMap((store) => disks.get(store).files('manifests/')).map(({ name }) => basename(name))
}

export function ignoring(code) {
  return (error) => {
    if (error.code !== code) throw error
  }
}
