import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect } from 'vitest'
import { SqliteDriver } from '../../src/catalog/sqlite.js'
import { Tokens } from '../../src/catalog/tokens.js'
import { TallystickError } from '../../src/index.js'
import { parsedKey } from '../../src/tickets/key-cache.js'
import { Keys } from '../../src/vault/format/keys.js'
import { clock } from './clock.js'
import { remembering, textOf } from './shortcuts.js'
import { world } from './world.js'

const LOG = 'catalog.db-wal'
const { transaction, close } = SqliteDriver.prototype
const { spend } = Tokens.prototype

// Every call checks the same few markers and manifest names again.
Keys.prototype.tag = remembering(Keys.prototype.tag, function (...parts) {
  return this.vaultId === undefined ? {} : textOf(this.vaultId, ...parts)
})

/** The owner's machine: a real folder with a real SQLite catalog, whose log a power cut shortens. */
export class Machine {
  readonly root = mkdtempSync(join(existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'tallystick-simulation-'))
  /** Every round of tokens that was handed to an audit. */
  spentRounds = new Set()
  #boots = 0
  /** The log's size after the last durable transaction, and after each one since. */
  #logSizes = [0]

  constructor() {
    clock.install()
    // Pushes out the keys that the prover kept from an earlier run, since one that it knows takes no turn.
    for (let count = 0; count < 64; count++) parsedKey(Uint8Array.of(count)).catch(() => {})
    this.#watchCatalog()
  }

  /** A new one after each boot, so that nothing of the dead process's connection is shared. */
  get folder() {
    return join(this.root, `vault-${this.#boots}`)
  }

  /** The folder as a crash would leave it. `choose` picks one of the states that the log may be left in. */
  image(choose = (sizes) => sizes.at(-1)) {
    const names = existsSync(this.folder) ? readdirSync(this.folder).filter((name) => !name.endsWith('-shm')) : []
    const files = new Map(names.map((name) => [name, readFileSync(join(this.folder, name))]))
    if (files.has(LOG)) files.set(LOG, files.get(LOG).subarray(0, choose(this.#logSizes)))
    return files
  }

  boot(files) {
    rmSync(this.folder, { recursive: true, force: true })
    this.#boots++
    if (files.size > 0) mkdirSync(this.folder)
    for (const [name, bytes] of files) writeFileSync(join(this.folder, name), bytes, { mode: 0o600 })
    this.#logSizes = [this.#logSize()]
    world.restart()
  }

  dispose() {
    clock.uninstall()
    rmSync(this.root, { recursive: true, force: true })
  }

  #logSize() {
    return statSync(join(this.folder, LOG), { throwIfNoEntry: false })?.size ?? 0
  }

  #watchCatalog() {
    const machine = this
    const prepared = new WeakSet()
    const run = async (driver, mode, work) => {
      if (world.dead) throw new TallystickError('CATALOG_UNAVAILABLE', 'The process is dead.')
      // Without checkpoints the log only grows, so each of its sizes stands for one state.
      if (!prepared.has(driver)) await transaction.call(driver, 'read', (sql) => sql('PRAGMA wal_autocheckpoint = 0'))
      prepared.add(driver)
      // Leases are timed by the database's clock.
      driver.now = String(Date.now())
      const result = await transaction.call(driver, mode, work)
      const size = mode === 'read' ? undefined : this.#logSize()
      if (size > this.#logSizes.at(-1)) this.#logSizes = mode === 'durable' ? [size] : [...this.#logSizes, size]
      return result
    }
    SqliteDriver.prototype.transaction = function (mode, work) {
      return world.turn(() => run(this, mode, work), mode !== 'read')
    }
    SqliteDriver.prototype.close = async function () {
      await close.call(this)
      if (machine.#logSize() === 0) machine.#logSizes = [0]
    }
    Tokens.prototype.spend = async function (keys) {
      const taken = await spend.call(this, keys)
      for (const round of taken.flatMap((tokens) => (tokens ? `${tokens.id} ${tokens.spent}` : []))) {
        expect(machine.spentRounds.has(round), 'a round of tokens was spent twice').toBe(false)
        machine.spentRounds.add(round)
      }
      return taken
    }
  }
}
