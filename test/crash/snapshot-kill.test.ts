import { join } from 'node:path'
import { expect, test } from 'vitest'
import { start } from '../support/cli.js'
import { directoryVault } from '../support/vault.js'
import { firstOf, recovered } from './helpers.js'
import { expectSnapshots, plant } from './trees.js'

const [FIRST, SECOND, THIRD] = [
  ['a', 'b', 'd/c', 'd/e'],
  ['a', 'd/c', 'f'],
  ['a', 'b', 'g'],
]

/** A vault with snapshots of FIRST and SECOND. */
async function prepared() {
  const { vault, root, paths } = await directoryVault()
  const [source, kept] = [join(root, 'source'), new Map()]
  for (const tree of [FIRST, SECOND]) kept.set((await vault.backup([plant(source, tree)])).snapshot.id, tree)
  const env = { TALLYSTICK_VAULT: 'vault', NODE_OPTIONS: `--import=${new URL('kill-at.js', import.meta.url)}` }

  async function kill(at, ...args) {
    const { signal, code } = await start(args, { cwd: root, env: { ...env, KILL_AT: at } }).done
    expect(process.platform === 'win32' ? code !== 0 : signal === 'SIGKILL').toBe(true)
  }

  /** The dead process holds gc up no longer, no store is blamed, and the stores alone give the same snapshots. */
  async function expectInOrder() {
    expect(await expectSnapshots(vault, kept, root)).toEqual([])
    expect(await vault.gc({ maxUnused: 0 })).toMatchObject({ ok: true, skipped: [] })
    expect(await vault.audit({ full: true })).toMatchObject({ ok: true })
    const again = await recovered({ keyFile: vault.keyFile, stores: paths })
    expect(again.report).toMatchObject({ ok: true })
    expect(await expectSnapshots(again.vault, kept, root)).toEqual([])
  }
  return { vault, source, kept, first: [...kept.keys()][0], kill, expectInOrder }
}

test.each(
  firstOf(1, [
    ["among its packs' manifests", 'rename manifests 2', 0],
    ["among its packs' segments", 'rename segments 3', 0],
    ["among its record's manifests", 'rename packs 1', 1],
  ]),
)('a backup killed %s makes a whole snapshot or none', async (_, at, made) => {
  const { vault, source, kept, kill, expectInOrder } = await prepared()
  await kill(at, 'backup', plant(source, THIRD))
  const added = (await vault.snapshots()).filter(({ id }) => !kept.has(id))
  expect(added).toHaveLength(made)
  for (const { id } of added) kept.set(id, THIRD)
  await expectInOrder()
})

test('a forget killed among its manifests is finished by the next gc', async () => {
  const { kept, first, kill, expectInOrder } = await prepared()
  await kill('rename manifests 1', 'forget', first)
  kept.delete(first)
  await expectInOrder()
})

test.each(
  firstOf(1, [
    ['while it rewrites packs of chunks', 'rename manifests 2'],
    ['while it deletes their manifests', 'unlink manifests 14'],
  ]),
)('gc killed %s loses no chunk', async (_, at) => {
  const { vault, kept, first, kill, expectInOrder } = await prepared()
  await vault.forget({ snapshots: [first] })
  kept.delete(first)
  await kill(at, 'gc')
  await expectInOrder()
})
