import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { readObject } from '../../src/stores/objects.js'
import { expectSameTree, randomTree } from '../snapshots/trees.js'
import { start } from '../support/cli.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { listen, open, serveProcess } from '../support/servers.js'
import { REMOTE } from '../support/ssh.js'
import { statuses } from '../support/vault.js'
import { endpoint, newBucket, region } from './buckets.js'
import { startRemote } from './rclone.js'
import { startSshd } from './sshd.js'

const allOk = Array(6).fill('ok')

/** A relay that cuts all its connections once, when two megabytes have gone up through it. */
async function faultyLink(port) {
  const [link, sockets] = [{ bytes: 0, cuts: 0 }, []]
  const relay = createServer((near) => {
    const far = connect(port, '127.0.0.1').on('error', () => near.destroy())
    sockets.push(near, far)
    near.pipe(far).pipe(near)
    near.on('close', () => far.destroy())
    near.on('data', ({ length }) => {
      link.bytes += length
      if (link.bytes > 2_000_000 && link.cuts === 0 && ++link.cuts)
        for (const socket of sockets) socket.resetAndDestroy()
    })
  })
  return Object.assign(link, { port: await listen(relay) })
}

test('a 4+2 vault over every kind of store outlives lost connections and damage, and restores', async () => {
  const root = scratch()
  const [server, sshd] = [await serveProcess(join(root, 'served')), await startSshd()]
  const links = await Promise.all(
    [new URL(server.url).port, sshd.port, new URL(endpoint).port].map((port) => faultyLink(Number(port))),
  )
  const stores = [
    join(root, 'folder'),
    server.location.replace(server.url, `http://127.0.0.1:${links[0].port}`),
    sshd.locationOf(join(root, 'far'), REMOTE, links[1].port),
    (await startRemote('webdav')).locationOf('store'),
    `s3://${await newBucket()}/x?endpoint=http://127.0.0.1:${links[2].port}&region=${region}`,
    `s3://${await newBucket()}/x?endpoint=${endpoint}&region=${region}`,
  ]
  const run = async (...args) => {
    const { code, json } = await start(['--vault', 'vault', '--json', ...args], { cwd: root }).done
    return { code, ...json }
  }
  expect(await run('init', '--parity', '2', ...stores)).toMatchObject({ code: 0 })
  randomTree(join(root, 'src'), 15)
  writeFileSync(join(root, 'src', 'large'), seeded('every kind').bytes(20_000_000))
  expect(await run('backup', 'src')).toMatchObject({ code: 0, degraded: false })
  expect(links.map(({ cuts }) => cuts)).toEqual([1, 1, 1])
  expect(statuses(await run('audit', '--quick'))).toEqual(allOk)

  // The disk behind SSH rots, and the drive behind rclone loses a segment.
  const far = readdirSync(join(root, 'far', 'segments'), { recursive: true, withFileTypes: true }).filter((entry) =>
    entry.isFile(),
  )
  for (const path of far.map(({ parentPath, name }) => join(parentPath, name)))
    writeFileSync(
      path,
      readFileSync(path).map((byte, index) => (index % 4096 === 100 ? byte ^ 1 : byte)),
    )
  const drive = await open(stores[3])
  const [{ name, bytes }] = (await collect(drive.list('segments/'))).sort((a, b) => b.bytes - a.bytes)
  const original = await readObject(drive, name, bytes)
  await drive.delete(name)
  expect(statuses(await run('audit', '--quick'))).toEqual(allOk.with(2, 'corrupt').with(3, 'missing'))
  expect(await run('repair')).toMatchObject({ code: 0, repaired: [{ column: 2 }, { column: 3 }] })
  expect(Buffer.compare(await readObject(drive, name, bytes), original)).toBe(0)

  // The restore then needs both of the stores that were repaired.
  await server.stop()
  rmSync(join(root, 'folder'), { recursive: true })
  expect(await run('restore', 'latest', 'out')).toMatchObject({ code: 0, failures: [] })
  expectSameTree(join(root, 'out', 'src'), join(root, 'src'))
})
