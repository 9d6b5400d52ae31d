import { join, resolve, sep } from 'node:path'
import { noteObject } from './columns.js'
import { remembering } from './shortcuts.js'
import { HANGS, world } from './world.js'

const ROOT = resolve('/simulated') + sep
const EMPTY = new Uint8Array()

// A file's bytes are replaced, never changed, so copies of a disk can share them.
const newFile = (data = EMPTY) => ({ data, synced: data, unreadable: false })
const newFolder = () => ({ entries: new Map(), synced: new Map() })
const isFolder = (node) => 'entries' in node

function fail(code, path): never {
  // Not `new Error`, whose stack trace would cost more than the call.
  throw Object.assign(Object.create(Error.prototype), { message: `${code}: ${path}`, code })
}

/** What a node is after a crash. `survives` is asked about each change that was not synced. */
function afterCrash(node, survives) {
  if (!isFolder(node)) {
    const data = node.data === node.synced || survives() ? node.data : node.synced
    return { ...node, data, synced: data }
  }
  if (node.entries.size + node.synced.size === 0) return newFolder()
  const entries = new Map()
  const settle = (name, now, before) => {
    const child = now === before || survives() ? now : before
    if (child) entries.set(name, afterCrash(child, survives))
  }
  node.synced.forEach((before, name) => void settle(name, node.entries.get(name), before))
  node.entries.forEach((now, name) => void (node.synced.has(name) || settle(name, now, undefined)))
  return { entries, synced: new Map(entries) }
}

/** A file system that promises no more than POSIX: data is durable after its file's sync, a name after its folder's. */
export class Disk {
  root = newFolder()
  /** What shows while the disk is not mounted. */
  mountPoint = newFolder()
  mounted = true
  /** Calls that it answers before it goes silent. */
  callsLeft = Infinity
  /** Whether it then hangs, instead of failing at once. */
  hangs = false
  /** Whether it acknowledges new objects and keeps none. */
  discards = false
  freeBytes = Infinity

  copy(survives = () => true) {
    return Object.assign(new Disk(), this, { root: afterCrash(this.root, survives) })
  }

  endOutage() {
    Object.assign(this, { mounted: true, callsLeft: Infinity, hangs: false, discards: false, freeBytes: Infinity })
  }

  /** Counts a call, and throws if it gets no answer. */
  answer(path) {
    if (this.callsLeft-- > 0) return
    if (this.hangs) throw HANGS
    fail('ENOTCONN', path)
  }

  /** Puts an object back durably, into a folder that still exists. */
  plant(name, data) {
    const parts = ['store', ...name.split('/')]
    const folder = parts.slice(0, -1).reduce((parent, part) => parent.entries.get(part), this.root)
    const file = newFile(data)
    for (const entries of [folder.entries, folder.synced]) entries.set(parts.at(-1), file)
  }

  /** The files under a prefix, each by its name in the store, with a way to change it durably behind the vault's back. */
  files(under = '') {
    return this.#filesIn(this.root.entries.get('store'), '').filter(({ name }) => name.startsWith(under))
  }

  /** The names of the objects that a fault has changed or made unreadable, and that nothing has replaced since. */
  spoilt() {
    return this.files().flatMap(({ name, node }) => (node.spoilt || node.unreadable ? name : []))
  }

  #filesIn(folder, prefix) {
    return [...(folder?.entries ?? [])].flatMap(([name, node]) => {
      if (isFolder(node)) return this.#filesIn(node, `${prefix}${name}/`)
      const set = (data, as = name) => {
        const file = data && { ...newFile(data), spoilt: true }
        for (const entries of [folder.entries, folder.synced]) file ? entries.set(as, file) : entries.delete(as)
      }
      return [{ name: prefix + name, node, set }]
    })
  }
}

/** The disks, by the location of the store on each. */
export const disks = new Map<string, Disk>()

export function addDisk() {
  const location = join(ROOT, `disk${disks.size}`, 'store')
  disks.set(location, new Disk())
  return location
}

export function isSimulated(path) {
  return String(path).startsWith(ROOT)
}

const parse = remembering((path) => {
  const [volume, ...parts] = resolve(path).slice(ROOT.length).split(sep)
  return { location: join(ROOT, volume, 'store'), volume, parts }
}, String)

/** The node at a path, and its folder. With `made`, missing folders are created and their paths added to it. */
function find(path, made?: string[]) {
  const { location, volume, parts } = parse(path)
  const disk = disks.get(location)
  disk.answer(path)
  let folder: typeof disk.root | undefined
  let node = disk.mounted ? disk.root : disk.mountPoint
  for (let index = 0; index < parts.length; index++) {
    const part = parts[index]
    folder = node ?? fail('ENOENT', path)
    if (made && !folder.entries.has(part)) {
      folder.entries.set(part, newFolder())
      made.push(join(ROOT, volume, ...parts.slice(0, index + 1)))
    }
    node = folder.entries.get(part)
  }
  return { disk, folder, node, name: parts.at(-1) }
}

const existing = (path) => find(path).node ?? fail('ENOENT', path)
const statOf = (node) => ({ isFile: () => !isFolder(node), size: node.data?.length ?? 0, mtimeMs: Date.now() })

function handleOf(path, disk, node) {
  const call = (task, isWrite = false) => world.call(() => disk.answer(path) ?? task(), isWrite)
  const sync = () =>
    call(() => {
      node.synced = isFolder(node) ? new Map(node.entries) : node.data
    }, isFolder(node))
  const write = (data, from, length) => {
    const part = data.subarray(from, from + Math.min(length, disk.freeBytes))
    if (part.length === 0) fail('ENOSPC', path)
    disk.freeBytes -= part.length
    node.data = Buffer.concat([node.data, part])
    return { bytesWritten: part.length }
  }
  return {
    sync,
    datasync: sync,
    write: (...args) => call(() => write(...args)),
    close: async () => {},
  }
}

function remove(path, force) {
  const { disk, folder, node, name } = find(path)
  if (!node && !force) fail('ENOENT', path)
  disk.freeBytes += node?.data.length ?? 0
  folder.entries.delete(name)
}

/** The calls of node:fs/promises that the directory store makes. */
export const calls = {
  access: (path) => void existing(path),
  stat: (path) => statOf(existing(path)),
  unlink: (path) => remove(path, false),
  rm: (path) => remove(path, true),
  open(path, flags) {
    const { disk, folder, node, name } = find(path)
    if (flags !== 'wx') return handleOf(path, disk, node ?? fail('ENOENT', path))
    if (node) fail('EEXIST', path)
    return handleOf(path, disk, folder.entries.set(name, newFile()).get(name))
  },
  mkdir(path, { recursive = false } = {}) {
    if (!recursive && find(path).node) fail('EEXIST', path)
    const made = []
    find(path, made)
    return made[0]
  },
  rename(from, to) {
    const [source, target] = [find(from), find(to)]
    noteObject(target.disk, to, (source.node ?? fail('ENOENT', from)).data)
    if (!target.disk.discards) target.folder.entries.set(target.name, source.node)
    source.folder.entries.delete(source.name)
  },
  // A store ends up with hundreds of empty folders, and walking them would be most of a run.
  opendir(path) {
    const entries = []
    existing(path).entries.forEach((node, name) => {
      if (node.entries?.size !== 0) entries.push({ name, isDirectory: () => isFolder(node) })
    })
    return entries
  },
}

/** The addon's `readRange`. */
export function readRange(path, offset, output) {
  try {
    const { data, unreadable } = existing(path)
    if (unreadable) return -2
    output.set(data.subarray(offset, offset + output.length))
    return data.length
  } catch (error) {
    if (error.code === 'ENOENT') return -1
    throw error
  }
}

/** The addon's `readBlocks`. */
export function readBlocks(paths, counts, offsets, blockBytes, output) {
  let block = 0
  return paths.map((path, index) => {
    const first = block
    block += counts[index]
    try {
      const { data, unreadable } = existing(path)
      if (unreadable) return -2
      for (let each = first; each < block; each++) {
        const bytes = data.subarray(offsets[each], offsets[each] + blockBytes)
        if (bytes.length === blockBytes) output.set(bytes, each * blockBytes)
      }
      return data.length
    } catch (error) {
      if (error === HANGS) throw error
      return error.code === 'ENOENT' ? -1 : -2
    }
  })
}
