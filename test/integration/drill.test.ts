import { execFileSync } from 'node:child_process'
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { collect, forEachAhead } from '../../src/common/async.js'
import { expectSameTree, randomTree } from '../snapshots/trees.js'
import { BIN, start } from '../support/cli.js'
import { PASSPHRASE } from '../support/passphrase.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { fileWith, open, serveProcess } from '../support/servers.js'
import { directoryVault } from '../support/vault.js'
import { endpoint, newBucket, region } from './buckets.js'
import { startSshd } from './sshd.js'

const BYTES = Buffer.from(seeded('drill').bytes(3_000_000))

test('after malware with the key and every credential, the passphrase alone brings back every byte', {
  timeout: 600_000,
}, async () => {
  const root = scratch()
  const at = (...parts) => join(root, ...parts)
  const servers = await Promise.all(['a', 'b'].map((name) => serveProcess(at(name), ['--retain', '30d'])))
  const sshd = await startSshd(`restrict,command="${process.execPath} ${BIN} serve --stdio ${at('c')} --retain 30d"`)
  const bucketAt = (name) => `s3://${name}/x?endpoint=${endpoint}&region=${region}`
  const [versioned, plain] = [bucketAt(await newBucket({ versioned: true })), bucketAt(await newBucket())]
  const stores = [at('folder'), servers[0].location, plain, versioned, sshd.locationOf('/store'), servers[1].location]
  const run = async (vault, ...args) => {
    const { code, json, stderr } = await start(['--vault', vault, '--json', ...args], { cwd: root }).done
    expect(code, stderr).toBe(0)
    return json
  }
  const passphrase = ['--passphrase-file', fileWith(PASSPHRASE)]

  await run('vault', 'init', '--parity', '2', ...stores)
  await run('vault', 'key', 'deposit', ...passphrase)
  randomTree(at('src'), 16)
  writeFileSync(at('src', 'large'), BYTES)
  const { snapshot } = await run('vault', 'backup', 'src')
  await run('vault', 'put', 'src/large', 'file')
  await run('vault', 'put', fileWith('small'), 'small')
  const status = await run('vault', 'status')
  expect(status).toMatchObject({ enoughRemember: true, keyDeposited: true })
  expect(status.stores.map(({ remembers }) => remembers)).toEqual([false, true, false, true, true, true])
  await sleep(1100)
  const before = new Date().toISOString()
  await sleep(1100)

  for (const name of ['file', 'small']) await run('vault', 'put', '--force', fileWith('pay'), name)
  await run('vault', 'forget', 'latest')
  await run('vault', 'key', 'deposit', '--generate', 'theirs')
  await run('vault', 'gc', '--max-unused', '0')
  const foreign = readFileSync(join((await directoryVault()).paths[0], 'marker'))
  for (const location of stores) {
    const store = await open(location)
    for (const { name } of await collect(store.list(''))) await store.delete(name)
    await store.write('marker', foreign)
  }
  rmSync(at('vault'), { recursive: true })

  const report = await run('past', 'recover', '--as-of', before, ...passphrase, ...stores.toReversed())
  expect(report).toMatchObject({
    files: 2,
    snapshots: 1,
    unreadable: [],
    incompleteSnapshots: [],
    remembering: [1, 3, 4, 5],
  })
  await run('new', 'init')
  expect(await run('past', 'copy', 'new')).toMatchObject({ ok: true, files: 2, snapshots: 1 })
  for (const vault of ['past', 'new']) {
    await run(vault, 'restore', snapshot.id, `${vault}-out`)
    expectSameTree(at(`${vault}-out`, 'src'), at('src'))
    for (const name of ['file', 'small']) await run(vault, 'get', name, `${vault}-${name}`)
    expect(readFileSync(at(`${vault}-file`)).equals(BYTES)).toBe(true)
    expect(readFileSync(at(`${vault}-small`), 'utf8')).toBe('small')
  }
})

test('a versioned bucket shows its past across many pages of versions', { timeout: 600_000 }, async () => {
  const store = await open(`s3://${await newBucket({ versioned: true })}/x?endpoint=${endpoint}&region=${region}`)
  for (const name of ['a', 'b', 'b1', 'gone']) await store.write(name, Buffer.from(name))
  await store.delete('gone')
  await sleep(1100)
  const past = store.asOf(Date.now())
  await sleep(1100)
  await forEachAhead(Array(1010).keys(), 8, () => store.write('b', Buffer.from('pay')))
  for (const name of ['a', 'gone', 'later']) await store.write(name, Buffer.from('pay'))
  const into = Buffer.alloc(1)
  expect([await past.read('b', 0, into), into.toString(), await past.read('gone', 0, into)]).toEqual([
    1,
    'b',
    undefined,
  ])
  expect(await collect(past.list(''))).toEqual(['a', 'b', 'b1'].map((name) => ({ name, bytes: name.length })))
})

test('age opens a deposit and a locked key, and a key that age has locked opens the vault', async () => {
  const { vault, root, paths } = await directoryVault()
  const plain = readFileSync(vault.keyFile, 'utf8')
  cpSync(vault.keyFile, join(root, 'plain'))
  await vault.depositKey({ passphrase: PASSPHRASE })
  await vault.lockKey({ passphrase: PASSPHRASE })
  // age reads a passphrase only from a terminal, which `script` lends it.
  const age = (words) =>
    execFileSync('script', ['-qec', `age ${words}`, '/dev/null'], {
      cwd: root,
      input: `${PASSPHRASE}\n${PASSPHRASE}\n`,
    })
  for (const file of [vault.keyFile, join(paths[0], 'deposits', readdirSync(join(paths[0], 'deposits'))[0])]) {
    age(`-d -o opened ${file}`)
    expect(readFileSync(join(root, 'opened'), 'utf8')).toBe(plain)
    rmSync(join(root, 'opened'))
  }
  age('-p -o vault/key plain')
  const options = { cwd: root, env: { TALLYSTICK_PASSPHRASE: PASSPHRASE } }
  expect((await start(['--vault', 'vault', 'status'], options).done).code).toBe(0)
})
