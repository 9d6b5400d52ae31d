import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { forEachAhead } from '../../src/common/async.js'
import { Vault } from '../../src/index.js'
import { closeContext, openContext } from '../../src/vault/folder/open.js'
import { seeded } from './random.js'
import { scratch } from './scratch.js'
import { serve } from './servers.js'
import { PAYLOAD, TestStore } from './vault.js'

/**
 * Makes every vault of the tests of live tokens and quick audits. `stores` are `TestStore`s, which the vault reaches as
 * `kind` says: 'read' directly, 'remote' likewise but with a bucket's location, and 'served' through real servers. With
 * `locations` it uses those instead. `prepare` is given each store and its column before the vault is.
 */
export async function quickVault({ kind = 'read', data = 4, parity = 2, locations, prepare, ...options } = {}) {
  const root = scratch()
  const folder = join(root, 'vault')
  const nameOf = (column) => (kind === 'remote' ? `test://store-${column}` : `store-${column}`)
  const stores = Array.from({ length: data + parity }, (_, column) => new TestStore(nameOf(column)))
  if (prepare) stores.forEach(prepare)
  const servers = kind === 'served' ? await Promise.all(stores.map((store) => serve({ store }))) : []
  const given = locations ?? (kind === 'served' ? servers.map(({ location }) => location) : stores)
  const vault = await Vault.create(folder, { stores: given, parity, segmentRows: 8, ...options })
  onTestFinished(() => vault.close())
  return { vault, root, folder, stores, servers, row: data * PAYLOAD }
}

/** The inside of a vault on `TestStore`s, over a connection of its own. */
export async function contextOf({ folder, stores }) {
  const context = await openContext(folder, { stores })
  onTestFinished(() => closeContext(context))
  return context
}

/** Puts seeded bytes, and gives the names of the objects that this made. */
export async function putObjects({ vault, stores }, name, bytes, options) {
  const made = []
  stores[0].before = (method, object) => void (method === 'write' && made.push(object))
  await vault.put(name, seeded(name).bytes(bytes), options)
  stores[0].comeBack()
  return made.sort()
}

export const segmentsIn = (names) => names.filter((name) => name.startsWith('segments/'))

export function putMany(vault, count, bytes = 100) {
  return forEachAhead(Array(count).keys(), 8, (index) => vault.put(`many/${index}`, seeded(index).bytes(bytes)))
}

/** Records a store's calls from now on. */
export function callsTo(store) {
  const calls = []
  store.before = (method, name, offset, length) => void calls.push({ method, name, offset, length })
  return calls
}

/** Where the sealed fingerprint of a block lies in a segment's object. */
export const printAt = (object, block) => ((object.length - 21) / 4112) * 4096 + 5 + 16 * block

export function flip(bytes, ...offsets) {
  for (const offset of offsets) bytes[offset] ^= 1
  return bytes
}

/** Each damaged file of a report, with the columns that it names. */
export function damageIn({ files }) {
  const damaged = files.filter(({ ok }) => !ok)
  return Object.fromEntries(damaged.map(({ name, faults }) => [name, faults.map(({ column }) => column)]))
}
