import { join } from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { collect } from '../../src/common/async.js'
import { MemoryStore, TallystickError, Vault } from '../../src/index.js'
import { scratch } from './scratch.js'

export const PAYLOAD = 4080

/** A memory store that counts its traffic, and can be made to fail. */
export class TestStore extends MemoryStore {
  bytesRead = 0
  bytesWritten = 0
  /** Called before each call with the method and the object's name. It may throw or wait. */
  before = undefined

  async read(name, offset, into) {
    await this.before?.('read', name, offset, into.length)
    const size = await super.read(name, offset, into)
    this.bytesRead += Math.max(0, Math.min(into.length, (size ?? 0) - offset))
    return size
  }

  async write(name, data) {
    await this.before?.('write', name)
    this.bytesWritten += data.length
    return super.write(name, data)
  }

  async delete(name) {
    await this.before?.('delete', name)
    return super.delete(name)
  }

  async *list(prefix) {
    await this.before?.('list', prefix)
    yield* super.list(prefix)
  }

  goOffline() {
    this.before = () => Promise.reject(new Error('connection refused'))
  }

  fillUp() {
    this.before = (method) => method === 'write' && Promise.reject(new TallystickError('STORE_FULL', 'No space left.'))
  }

  hang(when = () => true) {
    this.before = (...call) => when(...call) && new Promise(() => {})
  }

  comeBack() {
    this.before = undefined
  }

  /** Every object under a prefix, without counting or failing. Sorted by name, since writes land in any order. */
  async contents(prefix = '') {
    const objects = new Map()
    const listed = await collect(super.list(prefix))
    for (const { name, bytes } of listed.sort((a, b) => (a.name < b.name ? -1 : 1))) {
      objects.set(name, Buffer.alloc(bytes))
      await super.read(name, 0, objects.get(name))
    }
    return objects
  }

  /** Replaces each object under a prefix with what `change` returns, or deletes it for `undefined`. */
  async tamper(prefix, change) {
    for (const [name, bytes] of await this.contents(prefix)) {
      const changed = change(bytes, name)
      await (changed ? super.write(name, changed) : super.delete(name))
    }
  }

  /** Flips a bit in the blocks of the write's rows that `rows` lists, in segments of `segmentRows`. */
  flipRows(rows, segmentRows = 8) {
    return this.tamper('segments/', (bytes, name) => {
      const first = Number(name.split('-').at(-1)) * segmentRows
      for (const row of rows) if (row >= first && row < first + segmentRows) bytes[(row - first) * 4096 + 7] ^= 1
      return bytes
    })
  }

  async restore(objects) {
    await this.tamper('', () => undefined)
    for (const [name, bytes] of objects) await super.write(name, bytes)
  }
}

/** Opens a vault that is closed when the test ends. */
export async function opened(folder, options) {
  const vault = await Vault.open(folder, options)
  onTestFinished(() => vault.close())
  return vault
}

/** A vault on `TestStore`s, by default 4+2 in segments of 8 rows. */
export async function memoryVault({ data = 4, parity = 2, ...options } = {}) {
  const folder = join(scratch(), 'vault')
  const stores = Array.from({ length: data + parity }, (_, column) => new TestStore(`store-${column}`))
  const vault = await Vault.create(folder, { stores, parity, segmentRows: 8, ...options })
  onTestFinished(() => vault.close())
  return { vault, folder, stores, row: data * PAYLOAD, keyFile: join(folder, 'key') }
}

/** A 4+2 vault on folders. */
export async function directoryVault(options = {}) {
  const root = scratch()
  const folder = join(root, 'vault')
  const paths = Array.from({ length: 6 }, (_, column) => join(root, `disk${column}`))
  const vault = await Vault.create(folder, { stores: paths, parity: 2, segmentRows: 8, ...options })
  onTestFinished(() => vault.close())
  return { vault, root, folder, paths, row: 4 * PAYLOAD }
}

/** Vitest's own comparison takes seconds on a megabyte. */
export function expectBytes(actual, expected) {
  expect(actual.length).toBe(expected.length)
  if (Buffer.compare(actual, expected) === 0) return
  expect.fail(`The bytes differ from offset ${actual.findIndex((byte, index) => byte !== expected[index])}.`)
}

export function expectSameObjects(actual, expected) {
  expect([...actual.keys()].sort()).toEqual([...expected.keys()].sort())
  for (const [name, bytes] of expected) expectBytes(actual.get(name), bytes)
}

export function snapshot(stores) {
  return Promise.all(stores.map((store) => store.contents()))
}

export function statuses(report) {
  return report.stores.map(({ status }) => status)
}

/** The columns that a report finds fault with. */
export function named(report) {
  return report.stores.filter(({ status }) => status !== 'ok').map(({ column }) => column)
}

export function failsWith(promise, code, message = /./) {
  return expect(promise).rejects.toMatchObject({
    name: 'TallystickError',
    code,
    message: expect.stringMatching(message),
  })
}
