// One of the processes that `expectProcessesToShareSnapshots` starts. It uses the built package, and exits with 1 on any
// failure. It backs up each of its folders in turn, and keeps only its last snapshot.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Vault } from '../../dist/index.js'

const { folder, sources } = JSON.parse(process.argv[2])
const vault = await Vault.open(folder)
const contents = (path) =>
  readdirSync(path)
    .sort()
    .map((name) => [name, readFileSync(join(path, name))])
const expectOk = (report) => assert(report.ok, JSON.stringify(report))

process.send('ready')
await once(process, 'message')
let last
for (const source of sources) {
  // Forgetting comes first, so that the backup reuses chunks which the other processes' gc is about to free.
  if (last) await vault.forget({ snapshots: [last] })
  const [made, collected] = await Promise.all([vault.backup([source]), vault.gc({ maxUnused: 0 })])
  for (const report of [made, collected]) expectOk(report)
  last = made.snapshot.id
  for (const report of await Promise.all([vault.gc({ maxUnused: 0 }), vault.audit(), vault.audit({ quick: true })]))
    expectOk(report)
  const onFault = (fault) => assert.fail(JSON.stringify(fault))
  expectOk(await vault.restore(last, `${source}-restored`, { folder: made.snapshot.paths[0], onFault }))
  assert.deepEqual(contents(`${source}-restored`), contents(source))
}
await vault.close()
process.send(last, () => process.disconnect())
