import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { onTestFinished, vi } from 'vitest'
import { collect } from '../../src/common/async.js'
import { scratch } from '../support/scratch.js'
import { memoryVault } from '../support/vault.js'

/** Writes files below `root`. A name that ends in a slash is a folder's. */
export function writeAll(root, files) {
  for (const [name, content] of Object.entries(files)) {
    const path = join(root, name)
    mkdirSync(name.endsWith('/') ? path : dirname(path), { recursive: true })
    if (!name.endsWith('/')) writeFileSync(path, content)
  }
}

/** The text of each regular file below a folder. Links are not followed. */
export function textsIn(folder, prefix = '') {
  const entries = readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name)
    if (entry.isDirectory()) return Object.entries(textsIn(path, `${prefix}${entry.name}/`))
    return entry.isFile() ? [[prefix + entry.name, readFileSync(path, 'utf8')]] : []
  })
  return Object.fromEntries(entries)
}

/** A memory vault, and a working folder that has these files, so that paths in snapshots are short. */
export async function snapshotVault(files = {}, options = {}) {
  const made = await memoryVault(options)
  const [root, before] = [scratch(), process.cwd()]
  process.chdir(root)
  onTestFinished(() => process.chdir(before))
  writeAll(root, files)
  const { vault } = made
  return {
    ...made,
    root,
    write: (more) => writeAll(root, more),
    backup: async (paths = ['src'], flags = {}) => (await vault.backup(paths, flags)).snapshot.id,
    names: async (snapshot = 'latest', prefix = '') =>
      (await collect(vault.list(prefix, { snapshot }))).map(({ name }) => name),
  }
}

/** Sets the clock ahead, so that files which were written just now are old enough for their times to be trusted. */
export function letFilesSettle() {
  const now = Date.now.bind(Date)
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => now() + 5000)
  onTestFinished(() => spy.mockRestore())
}

/** What the names of a pack's segments begin with, for the largest pack on a store. */
export async function largestPack(store) {
  const sizes = new Map()
  for (const [name, bytes] of await store.contents('segments/')) {
    const pack = name.slice(0, name.lastIndexOf('-') + 1)
    sizes.set(pack, (sizes.get(pack) ?? 0) + bytes.length)
  }
  return [...sizes].sort((a, b) => b[1] - a[1])[0][0]
}

/** Spoils the first row of a pack on each of these stores. */
export async function spoil(stores, pack) {
  for (const store of stores) {
    await store.tamper('segments/', (bytes, name) => {
      if (name.startsWith(pack) && Number(name.slice(pack.length)) === 0) bytes[7] ^= 1
      return bytes
    })
  }
}
