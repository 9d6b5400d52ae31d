// Loaded into the command with --require, to make its disk misbehave at exact moments.
// FAULTS maps the last part of a path to what happens to it. FOLDING names a folder that ignores case and Unicode form.
const { execFileSync } = require('node:child_process')
const fs = require('node:fs')
const { syncBuiltinESMExports } = require('node:module')
const { basename, join, resolve, sep } = require('node:path')

const faults = new Map(Object.entries(JSON.parse(process.env.FAULTS ?? '{}')))
const faultOf = (path) => faults.get(basename(String(path)))
const failure = (code) => Object.assign(new Error(`${code}: injected`), { code })

function wrap(object, name, wrapper) {
  const real = object[name]
  object[name] = (...args) => wrapper(real, ...args)
}

for (const call of ['lstat', 'readdir', 'open']) {
  const faulty = (real, path, ...rest) => {
    const fault = faultOf(path)
    if (fault === `denied at ${call}`) throw failure('EACCES')
    if (fault?.endsWith(` at ${call}`)) {
      // Each happens once, and `rmSync` makes these calls itself.
      faults.delete(basename(String(path)))
      fs.rmSync(path, { recursive: true })
    }
    if (fault === `pipe at ${call}`) execFileSync('mkfifo', [path])
    if (fault === `folder at ${call}`) fs.mkdirSync(path)
    if (fault === `link at ${call}`) fs.symlinkSync(__filename, path)
    return real(path, ...rest)
  }
  wrap(fs, `${call}Sync`, faulty)
  wrap(fs.promises, call, async (...args) => faulty(...args))
}

const reading = new Map()
wrap(fs.promises, 'open', async (real, path, ...rest) => {
  const file = await real(path, ...rest)
  const { fd } = file
  reading.set(fd, { path, reads: 0 })
  file.once('close', () => reading.delete(fd))
  if (faultOf(path) === 'stale') file.stat = () => Promise.reject(failure('ESTALE'))
  return file
})
wrap(fs, 'openSync', (real, path, ...rest) => {
  const fd = real(path, ...rest)
  reading.set(fd, { path, reads: 0 })
  return fd
})
wrap(fs, 'closeSync', (real, fd) => {
  reading.delete(fd)
  real(fd)
})
wrap(fs, 'fstatSync', (real, fd, ...rest) => {
  if (faultOf(reading.get(fd)?.path) === 'stale') throw failure('ESTALE')
  return real(fd, ...rest)
})
// The process dies as this file is about to appear.
wrap(fs, 'linkSync', (real, from, to) => {
  if (faultOf(to) === 'killed') process.kill(process.pid, 'SIGKILL')
  real(from, to)
})
wrap(fs, 'readSync', (real, fd, ...rest) => {
  const file = reading.get(fd)
  const fault = file && ++file.reads === 2 && faultOf(file.path)
  if (fault === 'bad sector') throw failure('EIO')
  if (fault === 'grows') fs.appendFileSync(file.path, 'more')
  if (fault === 'rewritten with its old time') {
    const { atime, mtime } = fs.statSync(file.path)
    fs.writeFileSync(file.path, 'X', { flag: 'r+' })
    fs.utimesSync(file.path, atime, mtime)
  }
  return real(fd, ...rest)
})

if (process.env.FOLDING) {
  const root = resolve(process.env.FOLDING)
  const { readdirSync, existsSync } = fs
  const isFolder = (path) => existsSync(path) && fs.statSync(path).isDirectory()
  // It also ignores a final dot, as Windows does, which no rule about case would predict. And it takes "+" for "_", which
  // no real disk does.
  const fold = (name) => name.normalize('NFD').toLowerCase().replace(/\.$/, '').replaceAll('+', '_')
  const onDisk = (path) => {
    if (typeof path !== 'string' || !resolve(path).startsWith(root + sep)) return path
    let found = root
    for (const part of resolve(path)
      .slice(root.length + 1)
      .split(sep)) {
      const names = isFolder(found) ? readdirSync(found) : []
      found = join(found, names.find((name) => fold(name) === fold(part)) ?? part)
    }
    return found
  }
  for (const call of ['openSync', 'lstatSync', 'mkdirSync', 'unlinkSync']) {
    wrap(fs, call, (real, path, ...rest) => real(onDisk(path), ...rest))
  }
  for (const call of ['open', 'stat', 'readdir', 'mkdtemp', 'rm']) {
    wrap(fs.promises, call, (real, path, ...rest) => real(onDisk(path), ...rest))
  }
  wrap(fs, 'renameSync', (real, from, to) => real(onDisk(from), onDisk(to)))
  // Like exFAT, it has no hard links.
  wrap(fs, 'linkSync', (real, from, to) => {
    if (resolve(to).startsWith(root + sep)) throw failure('EPERM')
    real(from, to)
  })
}

syncBuiltinESMExports()
