// Run inside a project that has installed the package: every entry point loads, and works in a worker thread too.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync } from 'node:fs'
import { isMainThread, Worker } from 'node:worker_threads'
import { Vault } from 'tallystick'
import { ReedSolomon, simdLevel } from 'tallystick/kernels'

for (const subpath of ['protocol', 'public-audit', 'robust', 'server']) {
  assert.notDeepEqual(Object.keys(await import(`tallystick/${subpath}`)), [])
}
await assert.rejects(import('tallystick/dist/vault/vault.js'), { code: 'ERR_PACKAGE_PATH_NOT_EXPORTED' })

const shards = Array.from({ length: 6 }, () => randomBytes(1001))
await new ReedSolomon(4, 2).encodeAsync(shards)
assert.ok(new ReedSolomon(4, 2).verify(shards))

const data = randomBytes(1_000_000)
const vault = await Vault.create(mkdtempSync('vault-'))
await vault.put('file', data)
assert.ok((await vault.audit()).ok)
assert.ok(data.equals(await vault.get('file')))
await vault.close()

if (isMainThread) {
  assert.deepEqual(await once(new Worker(new URL(import.meta.url)), 'exit'), [0])
  console.log(`import and a worker thread work on Node ${process.versions.node}, level ${simdLevel()}`)
}
