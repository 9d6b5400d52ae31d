import { expect, test } from 'vitest'
import { commandIn } from '../support/cli.js'
import { flip, putObjects, quickVault } from '../support/quick.js'
import { serveAsReleased } from '../support/released-server.js'
import { TestStore } from '../support/vault.js'

async function served() {
  const made = await quickVault({ kind: 'served', data: 1, parity: 1, segmentRows: 1024 })
  return { ...made, run: commandIn(made.root) }
}

test('audit --quick gives its traffic and odds, names the damage, and watch --quick heals it', async () => {
  const made = await served()
  const { run, stores, row } = made
  await putObjects(made, 'large', 1000 * row)
  const [manifest] = await putObjects(made, 'small', 10)
  const fine = await run('audit', '--quick')
  expect([fine.code, fine.stderr]).toEqual([0, ''])
  expect(fine.stdout).toMatch(/^Took a quick audit, moving \S+ in \d+ requests: all is well\./)
  expect(fine.stdout).toContain('Damage to 1% of what a store holds is found with probability 99.9% or more.')

  await stores[1].delete(manifest)
  const damaged = await run('audit', '--quick')
  expect(damaged.code).toBe(3)
  expect(damaged.stdout).toMatch(/NOT ALL IS WELL[\s\S]*missing[\s\S]*small[\s\S]*Others may be damaged[\s\S]*repair/)
  expect((await run('audit', '--quick', 'large', '--json')).json).toMatchObject({ ok: true, quick: true, files: [] })
  expect((await run('watch', '--quick', '--once')).code).toBe(3)

  const known = await run('watch', '--quick', '--once')
  expect([known.code, known.stdout + known.stderr]).toEqual([3, expect.stringContaining('No quick audit was due.')])
  const healed = await run('watch', '--quick', '--once', '--every', '0', '--repair', '--json')
  const events = healed.stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line).event)
  expect([healed.code, events]).toEqual([0, ['start', 'audit', 'repair']])
})

test('the exit code tells a store that is down from data that is out of reach, and from misuse', async () => {
  const made = await served()
  const { run, stores } = made
  await putObjects(made, 'f', 10)
  for (const misuse of ['audit --quick --full', 'watch --quick --full', 'watch f --once']) {
    expect((await run(...misuse.split(' '))).code, misuse).toBe(2)
  }
  expect((await run('audit', '--quick', 'absent')).code).toBe(1)
  await stores[0].tamper('segments/', (bytes) => flip(bytes, 100))
  expect((await run('audit', '--quick')).stdout).not.toContain('acted as one')
  for (const [column, code] of [3, 4].entries()) {
    await stores[column].delete('marker')
    expect((await run('audit', '--quick')).code).toBe(code)
  }
})

test('audit and watch warn of a costly reading on stderr, and name --quick', async () => {
  const servers = await Promise.all(['a', 'b'].map((name) => serveAsReleased(new TestStore(name))))
  const locations = servers.map(({ location }) => location)
  const { vault, root, row } = await quickVault({ data: 1, parity: 1, keep: 9, segmentRows: 1024, locations })
  const run = commandIn(root)
  await vault.put('f', new Uint8Array(490 * row))
  expect((await run('audit')).stderr).toBe('')
  for (let version = 1; version < 9; version++) await vault.append('f', Uint8Array.of(version))
  for (const [command, ...flags] of [['audit'], ['watch', '--once', '--every', '0']]) {
    const { code, stderr } = await run(command, ...flags)
    expect([code, stderr]).toEqual([0, expect.stringMatching(/reads about 17.* from each of 2 remote stores/)])
    expect(stderr).toContain(`tallystick ${command} --quick`)
  }
})
