// A real OpenSSH server on loopback, with keys of its own, for as long as one test runs.
import { execFileSync, spawn } from 'node:child_process'
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { userInfo } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { scratch } from '../support/scratch.js'
import { listen } from '../support/servers.js'

const SSHD = '/usr/sbin/sshd'
if (!existsSync(SSHD)) throw new Error(`The integration tests need OpenSSH's server, at ${SSHD}.`)

/** `keyOptions` go before the key in authorized_keys. `locationOf` gives the store for a folder. */
export async function startSshd(keyOptions = '') {
  const folder = scratch()
  const at = (name) => join(folder, name)
  for (const key of ['host', 'user']) execFileSync('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', at(key)])
  writeFileSync(at('authorized'), `${keyOptions} ${readFileSync(at('user.pub'))}`)
  writeFileSync(at('known'), `test ${readFileSync(at('host.pub'))}`)
  const settings = (lines) => `${lines.join('\n')}\n`
  writeFileSync(
    at('sshd_config'),
    settings([
      `HostKey ${at('host')}`,
      `AuthorizedKeysFile ${at('authorized')}`,
      'StrictModes no',
      'UsePAM no',
      'PasswordAuthentication no',
      'Subsystem sftp internal-sftp',
    ]),
  )
  writeFileSync(at('config'), settings(['HostKeyAlias test', `UserKnownHostsFile ${at('known')}`, 'BatchMode yes']))
  if (process.getuid() === 0) mkdirSync('/run/sshd', { recursive: true })

  // As under inetd, each connection gets a process of its own, so a test can cut it.
  const sessions = []
  const server = createServer({ pauseOnConnect: true }, (socket) => {
    sessions.push(spawn(SSHD, ['-i', '-f', at('sshd_config')], { stdio: [socket, socket, 'ignore'] }))
    socket.destroy()
  })
  const port = await listen(server)
  onTestFinished(() => {
    for (const session of sessions) session.kill()
  })
  const user = userInfo().username
  const options = `config-file=${at('config')}&identity-file=${at('user')}`
  return {
    port,
    user,
    keyFile: at('user'),
    locationOf: (path, more = '', via = port) => `ssh://${user}@127.0.0.1:${via}${path}?${options}&${more}`,
  }
}
