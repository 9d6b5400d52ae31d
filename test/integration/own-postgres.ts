import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const DEBIAN = '/usr/lib/postgresql'

/** A PostgreSQL of its own on loopback, for settings that the shared one must not get. `files` go in its data folder. */
export async function startPostgres(files) {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => b - a) : []
  const bin = versions.map((version) => join(DEBIAN, version, 'bin')).find((path) => existsSync(join(path, 'initdb')))
  // PostgreSQL refuses to run as root.
  const idOf = (flag) => Number(execFileSync('id', [flag, 'postgres']))
  const owner = process.getuid() === 0 ? { uid: idOf('-u'), gid: idOf('-g') } : {}
  const own = (path) => owner.uid && chownSync(path, owner.uid, owner.gid)
  const folder = mkdtempSync(join(tmpdir(), 'tallystick-pg-'))
  own(folder)
  const run = (name, ...args) =>
    execFileSync(join(bin ?? '', name), ['-D', folder, ...args], { ...owner, cwd: folder, stdio: 'ignore' })
  run('initdb', '--no-sync', '--no-locale', '--encoding=UTF8', '--username=postgres')
  for (const [name, text] of Object.entries(files)) {
    writeFileSync(join(folder, name), text, { mode: 0o600 })
    own(join(folder, name))
  }
  const probe = createServer().listen(0, '127.0.0.1')
  await once(probe, 'listening')
  const { port } = probe.address()
  await once(probe.close(), 'close')
  run('pg_ctl', 'start', '-w', '-l', 'log', '-o', `-h 127.0.0.1 -p ${port} -k ${folder} -F`)
  const stop = () => {
    run('pg_ctl', 'stop', '-m', 'immediate')
    rmSync(folder, { recursive: true })
  }
  return { port, folder, stop, program: (name) => join(bin ?? '', name) }
}
