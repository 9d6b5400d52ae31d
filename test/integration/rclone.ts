// Remotes for a real rclone, each with a configuration of its own, for as long as one test runs.
import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { scratch } from '../support/scratch.js'
import { startSshd } from './sshd.js'

if (spawnSync('rclone', ['version']).status !== 0) throw new Error('The integration tests need rclone, on PATH.')

/** A configuration file with one remote, called "test". */
export function configWith(settings) {
  const path = join(scratch(), 'rclone.conf')
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}\n`)
  writeFileSync(path, `[test]\n${lines.join('')}`)
  return path
}

async function serveWebdav(folder) {
  const args = ['serve', 'webdav', folder, '--addr=127.0.0.1:0', `--config=${configWith({})}`]
  const env = { ...process.env, RCLONE_USER: 'user', RCLONE_PASS: 'password' }
  const server = spawn('rclone', args, { env, stdio: ['ignore', 'ignore', 'pipe'] })
  onTestFinished(() => void server.kill('SIGKILL'))
  const url = await new Promise((resolve, reject) => {
    let said = ''
    server.stderr.on('data', (text) => {
      said += text
      const found = /http:\/\/127\.0\.0\.1:\d+\//.exec(said)
      if (found) resolve(found[0])
    })
    server.once('close', () => reject(new Error(said)))
  })
  return { type: 'webdav', url, user: 'user', pass: execFileSync('rclone', ['obscure', 'password']).toString().trim() }
}

async function serveSftp() {
  const { port, user, keyFile } = await startSshd()
  return { type: 'sftp', host: '127.0.0.1', port, user, key_file: keyFile, shell_type: 'unix' }
}

/**
 * A remote of the kind "local", "sftp" or "webdav", whose files lie in `folder`. `locationOf(name)` gives the store in
 * `folder/name`. It needs no variable, so it works in a child process too.
 */
export async function startRemote(kind = 'local') {
  const folder = scratch()
  const settings = kind === 'local' ? { type: 'local' } : await (kind === 'sftp' ? serveSftp() : serveWebdav(folder))
  const config = configWith(settings)
  const base = kind === 'webdav' ? '' : `${folder}/`
  return { folder, settings, locationOf: (name, file = config) => `rclone:test:${base}${name}?config-file=${file}` }
}
