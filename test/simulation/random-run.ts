import './hooks.js'
import { join } from 'node:path'
import { expect } from 'vitest'
import { verifyTickets } from '../../src/index.js'
import { isDamaged } from '../../src/stores/faults.js'
import { EARLIER_DAMAGE } from '../../src/vault/records/findings.js'
import { plant } from '../crash/trees.js'
import { expectBytes } from '../support/vault.js'
import { abortedPut, change, folderChange, position, randomChange, refusedPut } from './changes.js'
import { addDisk, disks } from './disks.js'
import { EPISODES } from './episodes.js'
import { FAULTS } from './faults.js'
import { type Crash, ignoring, Simulation } from './simulation.js'

/** Each seed takes the next. With parity at or above data, a manifest's quorum is reckoned differently. */
const SHAPES = [
  { data: 2, parity: 1, keep: 1, segmentRows: 2 },
  { data: 3, parity: 2, keep: 3, segmentRows: 8 },
  { data: 1, parity: 1, keep: 2, segmentRows: 16 },
  { data: 4, parity: 2, keep: 1, segmentRows: 8 },
  { data: 2, parity: 3, keep: 2, segmentRows: 1 },
  { data: 2, parity: 2, keep: 5, segmentRows: 8 },
  { data: 1, parity: 2, keep: 1, segmentRows: 4 },
]
/** Each seed takes the next of these too. A vault that is to be upgraded spends half of its run in format 1. */
const FORMATS = [2, 'upgraded', 2, 1]
const NAMES = ['a', 'b', 'c']
/** Files that only batches change, so that they mostly stay small. */
const SMALL_NAMES = ['d/1', 'd/2', 'd/3', 'e']
const FOLDERS = ['d/', 'd/empty/']
/** More extents than a manifest holds. */
const FRAGMENTS = 70

/** How often each step is taken. */
const WEIGHTS = {
  edit: 30,
  batch: 16,
  readRange: 6,
  fault: 10,
  audit: 7,
  quickAudit: 5,
  repair: 3,
  gc: 8,
  heal: 5,
  replace: 2,
  loseMachine: 3,
  backUp: 2,
  restoreBackup: 2,
  fillEveryDisk: 2,
  race: 4,
  slowRead: 2,
  fragment: 1,
  confuseColumns: 1,
  loseManifests: 1,
  glimpseDamage: 1,
  harmPublicFile: 1,
  outliveLease: 2,
  returnWithOldPacks: 1,
}

/** The same for a run with snapshots. It has no episodes, since some of those rightly lose what no manifest names. */
export const SNAPSHOT_WEIGHTS = {
  ...{ snapshot: 20, forgetSome: 10, gc: 12, raceSnapshots: 4, batch: 4, fault: 10, audit: 4, quickAudit: 2 },
  ...{ repair: 3, heal: 5, replace: 2, loseMachine: 4, backUp: 3, restoreBackup: 3 },
}
const PATHS = ['a', 'b', 'c', 'd/e', 'd/f', 'd/g/h', 'd/g/i', 'j/k', 'j/l', 'j/m']
const MAX_SNAPSHOTS = 4

/** Random steps against the model, with faults on at most k stores between repairs, so that any loss is a bug. */
export class RandomRun extends Simulation {
  readonly log: string[] = []
  /** Earlier states of each disk, and of the catalog. */
  #past = new Map()
  #backup
  /** Set while a change may be in the catalog alone, so that losing the machine could rightly undo it. */
  #unpublished = false
  /** Set while a restored catalog may remember damage that has been healed since its backup. */
  #oldFindings = false
  #toUpgrade: boolean

  constructor(seed, format = FORMATS[seed % FORMATS.length]) {
    super(seed, { ...SHAPES[seed % SHAPES.length], format: format === 2 ? 2 : 1 })
    this.#toUpgrade = format === 'upgraded'
  }

  async run(steps, weights: Record<string, number> = WEIGHTS) {
    const menu = Object.entries(weights).flatMap(([step, weight]) => Array(weight).fill(step))
    await this.create()
    await this.backUp()
    for (let count = 0; count < steps; count++) {
      if (this.#toUpgrade && count === steps >> 1) await this.step('upgrade')
      await this.step(this.random.pick(menu))
    }
    this.log.push('the end')
    await this.heal()
    await this.expectTidyAfterGc()
    await this.loseMachine()
  }

  async step(name) {
    this.log.push(`${this.log.length}: ${name}`)
    if (this.snapshots && this.honest.size < this.shape.data) await this.heal()
    await (name in EPISODES ? EPISODES[name](this) : this[name]())
  }

  note(text) {
    this.log.push(`${this.log.pop()}; ${text}`)
  }

  #maybeCrash(kinds = this.#unpublished ? ['kill', 'power'] : ['kill', 'power', 'power', 'loss']): Crash | undefined {
    const { random, stores } = this
    if (random.int(3) > 0) return undefined
    const crash = { kind: random.pick(kinds), after: random.int(random.pick([3, 8, 20]) * stores.length) }
    this.note(`${crash.kind} after ${crash.after} writes`)
    this.#unpublished ||= this.honest.size < stores.length
    return crash
  }

  #randomChange(name = this.random.pick(NAMES), limits?: number[]) {
    const chosen = randomChange(this.random, name, this.files.get(name)?.at(-1).length, this.rowBytes, limits)
    this.note(chosen.label)
    return chosen
  }

  /** A call that must change no file, and blame no honest store. */
  async #maintain(work) {
    const { value, error } = await this.survive(work, this.#maybeCrash())
    if (error) this.expectExcused(error)
    if (value) this.expectHonestUnnamed(value)
    await this.verify()
    return value
  }

  /** A store that may misbehave without taking the vault beyond what it tolerates. */
  #suspect() {
    const { random, honest, stores } = this
    const store = random.pick(honest.size > this.shape.data ? stores : stores.filter((each) => !honest.has(each)))
    honest.delete(store)
    return store
  }

  async edit() {
    const { error } = await this.change(this.#randomChange(), this.#maybeCrash())
    if (error) this.note(error.code)
  }

  /** Many calls at once, most of them small. Some are bound to fail, or are aborted. */
  async batch() {
    const { random, files } = this
    const small = [40, 700, Math.ceil((this.shape.segmentRows * this.rowBytes) / 4)]
    const changeOf = (name) => {
      if (FOLDERS.includes(name)) {
        const attributes = { mode: random.int(0o1000), modifiedMs: random.int(2 ** 40) - 2 ** 39 }
        return folderChange(name, random.int(3) > 0 ? attributes : undefined)
      }
      const data = random.bytes(random.int(random.pick(small)))
      const [put, remove] = ['put', 'remove'].map((kind) => change(kind, name, 0, data))
      const choices = [put, put, put, abortedPut(name, data, random.int(40)), undefined]
      return random.pick(files.has(name) ? [...choices, remove, remove, refusedPut(name, data), undefined] : choices)
    }
    const names = random.shuffle([...NAMES, ...SMALL_NAMES, ...FOLDERS]).slice(0, 2 + random.int(7))
    const changes = names.map((name) => {
      const chosen = changeOf(name)
      if (chosen) this.note(chosen.label)
      return chosen ?? this.#randomChange(name, small)
    })
    await this.changeAll(changes, this.#maybeCrash())
  }

  #randomTree() {
    return PATHS.filter((_, index) => index === 0 || this.random.int(2) === 0)
  }

  async snapshot() {
    if (this.snapshots?.size >= MAX_SNAPSHOTS) await this.forgetSome()
    await this.takeSnapshot(this.#randomTree(), this.#maybeCrash())
  }

  async forgetSome() {
    const ids = this.random.shuffle([...(this.snapshots?.keys() ?? [])]).slice(0, 1 + this.random.int(2))
    // Unlike a removal, a forget that too few stores have heard of does not fail.
    this.#unpublished ||= this.honest.size < this.stores.length
    if (ids.length > 0) await this.forget(ids, this.#maybeCrash())
  }

  /** Two backups that each forget an older snapshot, beside two runs of gc and an audit. */
  async raceSnapshots() {
    await this.heal()
    this.snapshots ??= new Map()
    const { vault, snapshots } = this
    const older = [...snapshots.keys()]
    const succeed = async (index) => {
      if (snapshots.delete(older[index])) await vault.forget({ snapshots: [older[index]] })
      const tree = this.#randomTree()
      const { snapshot } = await vault.backup([plant(join(this.machine.root, `source${index}`), tree)])
      snapshots.set(snapshot.id, tree)
    }
    const twice = async (call) => {
      for (let count = 0; count < 2; count++) expect(await call()).toMatchObject({ ok: true })
    }
    const others = [() => vault.gc({ maxUnused: 0 }), () => vault.gc(), () => vault.audit()]
    const results = await Promise.allSettled([succeed(0), succeed(1), ...others.map(twice)])
    for (const { status, reason } of results) if (status === 'rejected') throw reason
    await this.verify()
  }

  /** The first try may crash, or find stores missing. The vault must work all the same until the second. */
  async upgrade() {
    const { error } = await this.survive(() => this.vault.upgrade(), this.#maybeCrash())
    if (error && this.honest.size === this.stores.length) throw error
    if (error) ignoring('TOO_FEW_STORES')(error)
    await this.verify()
    await this.batch()
    await this.heal()
    expect(await this.vault.upgrade()).toMatchObject({ to: 2 })
  }

  async fragment() {
    const name = this.random.pick(NAMES)
    if (!this.files.has(name) || this.honest.size === this.shape.data) return
    for (let count = 0; count < FRAGMENTS; count++) {
      const insert = change('insert', name, 0, this.random.bytes(1 + this.random.int(9)))
      await insert.run(this.vault)
      this.apply(insert)
    }
    await this.verify([name])
  }

  async readRange() {
    for (const [name, versions] of this.files) {
      const index = this.random.int(versions.length)
      const bytes = versions[index]
      const [offset, length] = [0, 1].map(() => position(this.random, bytes.length, this.rowBytes))
      const { version } = (await this.vault.versions(name))[index]
      expectBytes(await this.vault.get(name, { offset, length, version }), bytes.subarray(offset, offset + length))
    }
  }

  fault() {
    const store = this.#suspect()
    const [what, fault] = this.random.pick(Object.entries(FAULTS))
    this.note(`${store} ${what}`)
    // Repair does not mend what gc has given up. Spoiling that again would take it beyond k stores.
    const spared = this.snapshots ? [...this.honest].flatMap((each) => disks.get(each)?.spoilt() ?? []) : []
    fault(disks.get(store), this.random, this.#past.get(store) ?? [], spared)
  }

  async audit() {
    const options = this.random.pick([{}, { rounds: 7 }, { full: true }])
    const report = await this.#maintain(() => this.vault.audit(options))
    expect(report?.files.flatMap(({ lost }) => lost) ?? []).toEqual([])
  }

  async quickAudit() {
    const names = this.random.pick([undefined, undefined, [...this.files.keys()].slice(0, 1)])
    await this.#maintain(() => this.#auditQuickly(names))
  }

  /** A quick audit repeats what the catalog remembers, since only reading a whole file shows that damage is gone. */
  async #auditQuickly(names?: string[]) {
    const { stores, files } = await this.vault.audit({ quick: true, names })
    const news = (reports) => reports.filter(({ detail }) => !this.#oldFindings || detail !== EARLIER_DAMAGE)
    return { stores: news(stores), files: files.map(({ faults }) => ({ faults: news(faults) })) }
  }

  async repair() {
    const report = await this.#maintain(() => this.vault.repair())
    expect(report?.files.flatMap(({ lost }) => lost) ?? []).toEqual([])
    if (!report?.ok) return
    // A store may go silent at any time, but what it does show must be whole.
    const { stores } = await this.vault.audit({ full: true })
    expect(stores.filter(isDamaged), 'repair said ok').toEqual([])
    await this.#expectTicketsHold()
  }

  async #expectTicketsHold() {
    const answers = this.stores.filter((store) => disks.get(store).callsLeft === Infinity)
    for (const name of this.files.keys()) {
      const ticket = await this.vault.ticket(name).catch(ignoring('NOT_PUBLIC'))
      if (!ticket) continue
      const { stores, files } = await verifyTickets([ticket])
      expect(files[0].stale).toBe(null)
      expect(stores.filter(({ status, location }) => status !== 'ok' && answers.includes(location))).toEqual([])
    }
  }

  async gc() {
    await this.catchUp()
    await this.#maintain(() => this.vault.gc())
  }

  async heal() {
    await super.heal()
    this.#oldFindings = false
    this.#unpublished = false
    for (const store of this.stores) this.#past.set(store, [...(this.#past.get(store) ?? []), disks.get(store).copy()])
    if (this.random.int(2) === 0) await this.expectTidyAfterGc()
  }

  async replace() {
    const old = this.#suspect()
    const { stores } = await this.vault.status()
    const { column } =
      stores.find(({ location }) => location === old) ?? stores.find(({ location }) => !this.honest.has(location))
    const next = addDisk()
    this.note(`column ${column} to ${next}`)
    this.stores = [...this.stores, next]
    const report =
      (await this.#maintain(() => this.vault.replace(column, next))) ?? (await this.vault.replace(column, next))
    expect(report.stores[column]).toMatchObject({ location: next, status: 'ok' })
    this.stores = report.stores.map(({ location }) => location).filter((location) => disks.has(location))
    // Detached stores still count as suspects.
    while (this.stores.length < stores.length) this.stores.push(addDisk())
  }

  /** Recovers from the honest stores and some of the others, perhaps at the second try. */
  async loseMachine() {
    if (this.#unpublished) await this.heal()
    await this.boot(this.image('loss'))
    const given = this.stores.filter((store) => this.honest.has(store) || this.random.int(2) === 0)
    const crash = this.#maybeCrash(['kill', 'power'])
    const { error } = crash ? await this.attempt(() => this.recover(given), crash) : {}
    if (error) throw error
    await this.recover(given)
    await this.verify()
  }

  async backUp() {
    if (this.#unpublished) return
    await this.close()
    this.#backup = [...this.machine.image()].filter(([name]) => name.startsWith('catalog'))
    await this.open()
  }

  /** gc through an old catalog must do no harm, and recover must bring that catalog up to date. */
  async restoreBackup() {
    if (!this.#backup) return
    if (this.#unpublished) await this.heal()
    await this.close()
    const image = this.image()
    const rest = [...image.folder].filter(([name]) => !name.startsWith('catalog'))
    await this.boot({ ...image, folder: new Map([...rest, ...this.#backup]) })
    this.#oldFindings = true
    await this.open()
    await this.vault.gc().catch((error) => error.code === 'CATALOG_STALE' || this.expectExcused(error))
    await this.recover()
    await this.verify()
  }

  /** Every disk fills up during a change. Reads, removal and gc must still work. */
  async fillEveryDisk() {
    await this.heal()
    this.honest.clear()
    const room = this.random.int(this.random.pick([1, 30_000]))
    for (const store of this.stores) disks.get(store).freeBytes = room + this.random.int(300)
    await this.change(this.#randomChange())
    const [name] = this.files.keys()
    if (name) expect(await this.change(change('remove', name, 0, []))).toMatchObject({ happened: true })
    await this.vault.gc()
    await this.verify()
    await this.heal()
  }

  /** A file is removed and collected while a reader is at its beginning. */
  async slowRead() {
    await this.heal()
    const bytes = this.random.bytes(8 * this.shape.segmentRows * this.rowBytes)
    await this.vault.put('slow', bytes)
    const chunks = []
    for await (const chunk of this.vault.stream('slow')) {
      if (chunks.push(chunk) > 1) continue
      await this.vault.remove('slow')
      await this.vault.gc()
    }
    expectBytes(Buffer.concat(chunks), bytes)
  }

  /** Writers, readers, audits and two gcs at once. */
  async race() {
    if (this.honest.size < Math.max(this.shape.data + 1, this.shape.parity)) await this.heal()
    await this.catchUp()
    const { vault, files } = this
    const names = [...NAMES, ...SMALL_NAMES.slice(0, 2)]
    const seen = new Map(names.map((name) => [name, [files.get(name)?.at(-1)]]))
    const write = async (name) => {
      for (let count = 0; count < 3; count++) {
        const chosen = this.#randomChange(name, NAMES.includes(name) ? undefined : [40, 700])
        seen.get(name).push(chosen.next(files.get(name)?.at(-1)))
        await chosen.run(vault)
        this.apply(chosen)
      }
    }
    const read = async (name) => {
      const bytes = await vault.get(name).catch(ignoring('NOT_FOUND'))
      const same = (each) => (each && bytes ? Buffer.compare(each, bytes) === 0 : each === bytes)
      expect(seen.get(name).some(same), 'a read gives one whole version').toBe(true)
    }
    const check = (call) => async () => this.expectHonestUnnamed(await call())
    let writing = true
    const repeat = async (task) => {
      for (let count = 0; writing && count < 20; count++) await task()
    }
    const results = await Promise.allSettled([
      Promise.all(names.filter((name) => name !== 'c').map(write)).finally(() => {
        writing = false
      }),
      ...names.slice(0, 4).map((name) => repeat(() => read(name))),
      ...[() => vault.gc(), () => vault.gc(), () => vault.audit(), () => vault.repair()].map(check).map(repeat),
      repeat(check(() => this.#auditQuickly())),
    ])
    for (const { status, reason } of results) if (status === 'rejected') throw reason
    await this.verify()
  }
}
