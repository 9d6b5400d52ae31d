// Does one piece of work in the current folder, and kills itself once its Nth change to a name on the disk has finished.
// Usage: node step-worker.js WORK N
import fs from 'node:fs/promises'
import { syncBuiltinESMExports } from 'node:module'

const [work, count] = process.argv.slice(2)
let [begun, finished] = [0, 0]
for (const call of ['rename', 'link', 'unlink']) {
  const real = fs[call]
  fs[call] = async (...args) => {
    if (++begun > Number(count)) return new Promise(() => {})
    return real(...args).finally(() => ++finished === Number(count) && process.kill(process.pid, 'SIGKILL'))
  }
}
syncBuiltinESMExports()

const { openStore, Vault } = await import('../../dist/index.js')
const { RetainingStore } = await import('../../dist/server/retention/retaining-store.js')
const passphrase = { passphrase: process.env.NEW_PASSPHRASE, workFactor: 4 }
const withVault = (call) => async () => {
  const vault = await Vault.open('vault', { passphrase: process.env.OLD_PASSPHRASE })
  await call(vault)
  await vault.close()
}
const retaining = async (retainMs) => RetainingStore.around(await openStore('store'), retainMs)

const WORK = {
  async retain() {
    const store = await retaining(1e9)
    await store.receive('d/replaced', [Buffer.from('new')])
    await store.delete('d/deleted')
    await store.write('d/added', Buffer.from('new'))
  },
  expire: async () => (await retaining(Number(process.env.RETAIN_MS))).expire(() => {}),
  deposit: withVault((vault) => vault.depositKey(passphrase)),
  lock: withVault((vault) => vault.lockKey(passphrase).then(() => vault.unlockKey())),
  copy: withVault(async (vault) => {
    const other = await Vault.open('other')
    await vault.copyTo(other).finally(() => other.close())
  }),
}
await WORK[work]()
