// Seeded random trees, and two comparisons that share no code with the product.
import { execFileSync, spawnSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import * as fs from 'node:fs'
import { expect } from 'vitest'
import { seeded } from '../support/random.js'

export const IS_ROOT = process.getuid?.() === 0
const IS_LINUX = process.platform === 'linux'
const HAS_RSYNC = IS_LINUX && spawnSync('rsync', ['--version']).status === 0
const HOLE_BYTES = 1 << 20

// Paths here are strings with one character for each byte, since a name need not be UTF-8.
const raw = (path) => Buffer.from(path, 'latin1')
const bytewise = (text) => Buffer.from(text).toString('latin1')
const word = (path) => `$'${raw(path).toString('hex').replace(/../g, '\\x$&')}'`
const NAMES = [
  ...['a', 'a.b', 'a b', '-rf', '.hidden', 'line\nbreak', 'back\\slash', '*', 'été', '日本', 'n'.repeat(240)].map(
    bytewise,
  ),
  ...(IS_LINUX ? ['\xff\xfe', 'caf\xe9'] : []),
]
const SECONDS = [-2_000_000_000, -1, 0, 1, 1_000_000_000, 2 ** 31, 2 ** 32 + 5, 9_000_000_000]

/** False if setfattr is missing, or this disk has no extended attributes. */
export function setAttribute(path, name, value) {
  return spawnSync('setfattr', ['-n', name, '-v', value, path]).status === 0
}

function pathsIn(folder) {
  return fs
    .readdirSync(raw(folder), 'latin1')
    .sort()
    .flatMap((name) => {
      const path = `${folder}/${name}`
      return fs.lstatSync(raw(path)).isDirectory() ? [path, ...pathsIn(path)] : [path]
    })
}

/** Makes a tree at `folder`, and gives a function that changes it. */
export function randomTree(folder, seed) {
  const random = seeded(seed)
  const root = bytewise(folder)
  fs.mkdirSync(folder)
  const hasAttributes = setAttribute(folder, 'user.top', 'yes')
  let count = 0
  const stat = (path) => fs.lstatSync(raw(path))
  const all = (test = () => true) => pathsIn(root).filter((path) => test(stat(path)))
  const some = (test, act) => {
    const paths = all(test)
    if (paths.length > 0) act(random.pick(paths))
  }
  const isFile = (info) => info.isFile()
  const fresh = (outside = '\0') => {
    const folders = [root, ...all((info) => info.isDirectory())]
    const usable = folders.filter((path) => path.length < 400 && !`${path}/`.startsWith(`${outside}/`))
    return `${random.pick(usable)}/${random.pick(NAMES)}${count++}`
  }
  const shell = (lines) => execFileSync('bash', ['-e'], { input: lines.join('\n') })
  const writeAt = (path, offset, bytes) => {
    const file = fs.openSync(raw(path), fs.constants.O_WRONLY | fs.constants.O_CREAT)
    fs.writeSync(file, bytes, 0, bytes.length, offset)
    fs.closeSync(file)
  }
  const makers = [
    (path) => fs.mkdirSync(raw(path)),
    (path) => fs.mkdirSync(raw(path)),
    (path) => fs.writeFileSync(raw(path), ''),
    (path) => fs.writeFileSync(raw(path), random.bytes(random.int(5000))),
    (path) => fs.writeFileSync(raw(path), 'words '.repeat(random.int(5000))),
    (path) => fs.writeFileSync(raw(path), random.bytes(random.pick([1, 4096, 70_000, 300_000]))),
    (path) => fs.symlinkSync(raw(random.pick(['..', '.', 'nowhere/at all', ...NAMES])), raw(path)),
    (path) =>
      some(
        (info) => (IS_LINUX ? !info.isDirectory() : info.isFile()),
        (first) => fs.linkSync(raw(first), raw(path)),
      ),
    (path) => shell([`mkfifo ${word(path)}`]),
    (path) => {
      writeAt(path, random.int(2) * HOLE_BYTES, random.bytes(random.pick([0, 10, 9000])))
      fs.truncateSync(raw(path), 2 * HOLE_BYTES + random.int(5000))
      if (random.int(2)) writeAt(path, 2 * HOLE_BYTES, random.bytes(5000))
    },
  ]
  const remove = (path) => {
    for (const each of [path, ...(stat(path).isDirectory() ? pathsIn(path) : [])].reverse())
      (stat(each).isDirectory() ? fs.rmdirSync : fs.unlinkSync)(raw(each))
  }
  const changes = [
    () => some(undefined, remove),
    () => some(undefined, (path) => fs.renameSync(raw(path), raw(fresh(path)))),
    () => some(isFile, (path) => writeAt(path, random.int(stat(path).size + 1), random.bytes(100))),
    () => some(isFile, (path) => fs.truncateSync(raw(path), random.int(stat(path).size + 1))),
    () =>
      some(undefined, (path) => {
        remove(path)
        random.pick(makers)(path)
      }),
  ]
  const decorate = (path) => {
    const info = stat(path)
    if (IS_ROOT && random.int(2)) fs.lchownSync(raw(path), random.int(3000), random.int(3000))
    const needed = IS_ROOT ? 0 : info.isDirectory() ? 0o700 : 0o600
    if (!info.isSymbolicLink()) fs.chmodSync(raw(path), random.int(0o10000) | needed)
    const second = new Date(1000 * random.pick(SECONDS)).toISOString().slice(0, 19)
    const lines = [`touch -h -d ${second}.${String(random.int(1e9)).padStart(9, '0')}Z ${word(path)}`]
    if (hasAttributes && (info.isFile() || info.isDirectory()) && random.int(2)) {
      const value = random.int(4) ? `-v 0x00${Buffer.from(random.bytes(random.int(40))).toString('hex')}` : ''
      lines.push(`setfattr -n user.${random.pick(['a', 'b'])} ${value} ${word(path)}`)
    }
    return lines
  }
  const change = () => {
    for (const act of random.shuffle(changes)) act()
    for (const make of random.shuffle(makers)) make(fresh())
    shell(
      random
        .shuffle([root, ...all()])
        .slice(0, 10)
        .flatMap(decorate),
    )
  }
  for (const make of makers) make(fresh())
  change()
  return change
}

/** All that `lstat` and reading tell of each path, with times to the nanosecond. */
export function describeTree(folder) {
  const root = bytewise(folder)
  const firstNames = new Map()
  const describe = (path) => {
    const info = fs.lstatSync(raw(path), { bigint: true })
    const name = path.slice(root.length)
    if (!firstNames.has(info.ino)) firstNames.set(info.ino, name)
    const facts = {
      mode: info.mode,
      owner: `${info.uid}:${info.gid}`,
      time: info.mtimeNs,
      first: firstNames.get(info.ino),
    }
    if (info.isSymbolicLink()) return [name, { ...facts, target: fs.readlinkSync(raw(path), 'latin1') }]
    if (!info.isFile()) return [name, facts]
    const hash = createHash('sha1')
      .update(fs.readFileSync(raw(path)))
      .digest('hex')
    return [name, { ...facts, hash, hasHoles: info.size > HOLE_BYTES && info.blocks * 512n < HOLE_BYTES / 2 }]
  }
  return Object.fromEntries([root, ...pathsIn(root)].map(describe))
}

export function expectSameTree(actual, expected) {
  expect(describeTree(actual)).toEqual(describeTree(expected))
  if (!HAS_RSYNC) return
  const flags = ['-n', '-aHAX', '--checksum', '-i', '--delete']
  expect(execFileSync('rsync', [...flags, `${expected}/`, `${actual}/`], { encoding: 'latin1' })).toBe('')
}
