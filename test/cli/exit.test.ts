import { execFileSync } from 'node:child_process'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { start } from '../support/cli.js'
import { seeded } from '../support/random.js'
import { directoryVault } from '../support/vault.js'

describe.skipIf(process.platform === 'win32')('with a thread stuck in the kernel, as on a dead mount', () => {
  async function prepared(files = 1) {
    const { vault, root, paths } = await directoryVault()
    await Promise.all(
      Array.from({ length: files }, (_, i) => vault.put(`${i}/${'long'.repeat(240)}`, seeded(i).bytes(10))),
    )
    // Opening a pipe waits for a writer, and none comes.
    execFileSync('mkfifo', [join(root, 'pipe')])
    const preload = encodeURIComponent('import { open } from "node:fs"; open("pipe", () => {})')
    const env = { TALLYSTICK_VAULT: 'vault', NODE_OPTIONS: `--import=data:text/javascript,${preload}` }
    return { paths, run: (...args) => start(args, { cwd: root, env }) }
  }

  test('a command ends, with its own exit code', async () => {
    const { paths, run } = await prepared()
    rmSync(join(paths[2], 'segments'), { recursive: true })
    const ended = await Promise.all([run('ls'), run('audit'), run('get', 'absent', '-')].map(({ done }) => done))
    expect(ended.map(({ code }) => code)).toEqual([0, 3, 1])
  })

  test('a slow reader still gets all the output', async () => {
    const { child, done } = (await prepared(400)).run('ls', '--json')
    child.stdout.pause()
    await sleep(2500)
    child.stdout.resume()
    expect((await done).json.files).toHaveLength(400)
  })
})
