import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { describe, expect, onTestFinished, test } from 'vitest'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { RELEASED, TODAY } from './released.js'
import { command } from './surface.js'

const data = Buffer.from(seeded('release').bytes(200_000))

/** A folder that holds `data`, and ways to run a build's commands there, each of which must succeed. */
function workshop() {
  const cwd = scratch()
  writeFileSync(join(cwd, 'data'), data)
  const run = (root, ...lines) => {
    for (const line of lines) {
      const { status, stderr } = command(root, cwd, line)
      expect(status, `${line}: ${stderr}`).toBe(0)
    }
  }
  return { cwd, run, holds: (name, bytes) => expect(readFileSync(join(cwd, name)).equals(bytes), name).toBe(true) }
}

describe.skipIf(!RELEASED)('beside the built release', () => {
  test('its SQLite vault, ticket and robust file open whole', () => {
    const { run, holds } = workshop()
    run(RELEASED, 'init a b c --keep 2', 'put data', 'cut data 0 5', 'put data gone', 'rm gone')
    run(RELEASED, 'put data open --public', 'ticket open ticket', 'robust put data store')
    run(TODAY, 'audit --full', 'verify ticket', 'get data new', 'get data old --at 1', 'robust get store copy')
    holds('new', data.subarray(5))
    holds('old', data)
    holds('copy', data)
  })

  test('quick audits follow the changes that it makes to the catalog between them', () => {
    const { cwd, run } = workshop()
    const segments = join(cwd, 'b', 'segments')
    run(RELEASED, 'init a b c', 'put data', 'put data gone')
    run(TODAY, 'audit --quick', 'watch --quick --once')
    run(RELEASED, 'cut data 0 50000', 'rm gone', 'gc', 'audit')
    run(TODAY, 'audit --quick')
    const known = readdirSync(segments, { recursive: true })
    run(RELEASED, 'put data late')
    const added = readdirSync(segments, { recursive: true }).filter(
      (name) => name.endsWith('-0') && !known.includes(name),
    )
    rmSync(join(segments, added[0]))
    const { status, stdout } = command(TODAY, cwd, 'audit --quick --json')
    expect([status, JSON.parse(stdout).files]).toMatchObject([3, [{ name: 'late', faults: [{ column: 1 }] }]])
    run(RELEASED, 'repair')
    run(TODAY, 'audit --quick')
  })

  test.each([
    ["its client works with today's server", RELEASED, TODAY],
    ["today's client works with its server", TODAY, RELEASED],
  ])('%s', async (_, client, server) => {
    const { cwd, run, holds } = workshop()
    const args = [join(server, 'dist/cli/bin.cjs'), 'serve', 'served', '--port', '0', '--token-file', 'token']
    const child = spawn(process.execPath, args, { cwd, stdio: ['ignore', 'pipe', 'ignore'] })
    onTestFinished(() => void child.kill('SIGKILL'))
    const [line] = await once(createInterface({ input: child.stdout }), 'line')
    run(RELEASED, `init ${JSON.parse(line).url}?token-file=token a b`)
    run(
      client,
      'put data --public',
      'audit',
      'audit --full',
      ...(client === TODAY ? ['audit --quick'] : []),
      'ticket data t',
      'verify t',
      'get data out',
      'rm data',
      'gc',
    )
    holds('out', data)
  })
})
