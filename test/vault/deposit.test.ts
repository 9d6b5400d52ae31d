import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { describe, expect, test } from 'vitest'
import { checkNewPassphrase, generatePassphrase } from '../../src/common/passphrase.js'
import { Vault } from '../../src/index.js'
import { expectFiles } from '../crash/helpers.js'
import { PASSPHRASE, QUICKLY } from '../support/passphrase.js'
import { scratch } from '../support/scratch.js'
import { failsWith, memoryVault, named, opened, TestStore } from '../support/vault.js'

const FILES = { note: Buffer.from('text') }
const SECOND = { ...QUICKLY, passphrase: 'another walnut harbour pigeon velvet oath' }

async function deposited(options) {
  const made = await memoryVault(options)
  await made.vault.put('note', FILES.note)
  expect(await made.vault.depositKey(QUICKLY)).toEqual({ ok: true, faults: [] })
  return made
}

async function recoveredBy(passphrase, stores) {
  const folder = join(scratch(), 'vault')
  await Vault.recover(folder, { passphrase, stores })
  return opened(folder, { stores })
}

const depositsOn = async (store) => [...(await store.contents('deposits/')).keys()]

test.each(['password', 'Password123!', 'qwertyuiopasdfgh', 'a'.repeat(200), '12345678901234567890', 'tallystick2026'])(
  '%s is too weak',
  async (weak) => {
    const error = await checkNewPassphrase(weak).catch((thrown) => thrown)
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining('offline') })
    expect(inspect(error)).not.toContain(weak)
  },
)

test('generated passphrases differ, and are strong enough', async () => {
  const made = [await generatePassphrase(), await generatePassphrase()]
  expect(made[0]).not.toBe(made[1])
  for (const passphrase of made) expect(await checkNewPassphrase(passphrase)).toBe(passphrase)
})

describe('a deposit', () => {
  test('and any m stores recover the vault, in either Unicode form, and no other passphrase does', async () => {
    const { stores } = await deposited()
    for (const form of ['NFC', 'NFD'])
      await expectFiles(await recoveredBy(PASSPHRASE.normalize(form), stores.slice(2)), FILES)
    await failsWith(recoveredBy(`${PASSPHRASE}s`, stores), 'WRONG_KEY', /opens no deposit/)
    await failsWith(recoveredBy(PASSPHRASE, (await memoryVault()).stores), 'WRONG_KEY', /holds a deposit/)
  })

  test('is checked by every audit and by status, and restored by repair and replace, also after a recovery', async () => {
    const { stores, keyFile } = await deposited()
    const folder = join(scratch(), 'vault')
    await Vault.recover(folder, { keyFile, stores })
    const vault = await opened(folder, { stores })
    const right = await stores[0].contents('deposits/')
    await stores[1].tamper('deposits/', (bytes) => bytes.fill(0, 100, 101))
    await stores[2].tamper('deposits/', () => undefined)
    for (const depth of [{}, { quick: true }, { full: true }]) expect(named(await vault.audit(depth))).toEqual([1, 2])
    expect(named(await vault.status())).toEqual([1, 2])
    expect((await vault.repair()).repaired.map(({ column }) => column)).toEqual([1, 2])
    const fresh = new TestStore('fresh')
    expect((await vault.replace(3, fresh)).ok).toBe(true)
    await vault.gc()
    for (const store of [...stores, fresh]) expect(await store.contents('deposits/')).toEqual(right)
  })

  test('replaces the one before, and gc completes that on a store that was away', async () => {
    const { vault, stores } = await deposited()
    stores[0].goOffline()
    expect(await vault.depositKey(SECOND)).toMatchObject({ ok: false, faults: [{ column: 0 }] })
    stores[0].comeBack()
    await vault.gc()
    for (const store of stores) expect(await depositsOn(store)).toEqual((await depositsOn(stores[1])).slice(0, 1))
    await failsWith(recoveredBy(PASSPHRASE, stores), 'WRONG_KEY')
    await expectFiles(await recoveredBy(SECOND.passphrase, stores), FILES)
  })

  test('that too few stores take leaves the one before in force, also through recover and gc', async () => {
    const { vault, stores, keyFile } = await deposited()
    for (const store of stores.slice(2)) store.fillUp()
    await failsWith(vault.depositKey(SECOND), 'TOO_FEW_STORES')
    for (const store of stores) store.comeBack()
    const folder = join(scratch(), 'vault')
    await Vault.recover(folder, { keyFile, stores })
    for (const each of [vault, await opened(folder, { stores })]) await each.gc()
    await expectFiles(await recoveredBy(PASSPHRASE, stores.slice(0, 4)), FILES)
  })

  test("of another vault with the same passphrase is not taken for this one's, even with its whole store", async () => {
    const [{ stores }, other] = [await deposited(), await deposited({ data: 1, parity: 1 })]
    await other.vault.put('planted', FILES.note)
    await stores[0].restore(await other.stores[0].contents())
    for (const [name, bytes] of await other.stores[0].contents('deposits/'))
      for (const store of stores) await store.write(name, bytes)
    await expectFiles(await recoveredBy(PASSPHRASE, stores), FILES)
    await failsWith(recoveredBy(PASSPHRASE, stores.slice(0, 2)), 'WRONG_KEY', /several vaults/)
  })

  test('that asks for too much work, is huge, or is one of very many is passed over', async () => {
    const { stores } = await deposited()
    const [[, right]] = await stores[0].contents('deposits/')
    const nameAt = (index) => `deposits/${9e14 + index}-${'0'.repeat(32)}.age`
    const costly = (factor) => Buffer.from(right.toString('latin1').replace(/ 4\n/, ` ${factor}\n`), 'latin1')
    await stores[0].write(nameAt(0), costly(20))
    await stores[0].write(nameAt(1), costly(60))
    await stores[1].write(nameAt(0), new Uint8Array(10 << 20))
    for (let index = 0; index < 500; index++) await stores[2].write(nameAt(index), costly(19))
    const before = stores.map(({ bytesRead }) => bytesRead)
    await failsWith(recoveredBy('not the passphrase', stores), 'WRONG_KEY')
    for (const [column, { bytesRead }] of stores.entries()) expect(bytesRead - before[column]).toBeLessThan(10_000)
    // Any of those work factors would have taken at least this much.
    expect(process.resourceUsage().maxRSS).toBeLessThan(500_000)
    await expectFiles(await recoveredBy(PASSPHRASE, stores), FILES)
  })
})

describe('a locked key', () => {
  test('needs its passphrase, however its file was saved again, until it is unlocked', async () => {
    const { vault, folder, stores, keyFile } = await deposited()
    const plain = readFileSync(keyFile, 'utf8')
    await failsWith(vault.lockKey({ passphrase: 'password' }), 'INVALID_ARGUMENT')
    writeFileSync(`${keyFile}.0123456789ab.tmp`, plain)
    await vault.lockKey(QUICKLY)
    const locked = readFileSync(keyFile, 'utf8')
    for (const name of readdirSync(folder))
      expect(readFileSync(join(folder, name), 'latin1')).not.toContain(plain.slice(-65, -1))
    await failsWith(opened(folder, { stores }), 'WRONG_KEY', /is locked/)
    await failsWith(opened(folder, { stores, passphrase: 'wrong' }), 'WRONG_KEY', /this passphrase/)
    for (const saved of [`\ufeff${locked.replaceAll('\n', ' \r\n')}`, Buffer.from(`\ufeff${locked}`, 'utf16le')]) {
      writeFileSync(keyFile, saved)
      await expectFiles(await opened(folder, { stores, passphrase: PASSPHRASE.normalize('NFD') }), FILES)
    }
    await vault.unlockKey()
    expect(readFileSync(keyFile, 'utf8')).toBe(plain)
  })

  test('stays locked through a recovery', async () => {
    const { vault, folder, stores, keyFile } = await deposited()
    await vault.lockKey(QUICKLY)
    await vault.close()
    const elsewhere = join(scratch(), 'vault')
    await failsWith(Vault.recover(elsewhere, { keyFile, stores }), 'WRONG_KEY', /is locked/)
    await Vault.recover(elsewhere, { keyFile, stores, passphrase: PASSPHRASE })
    await Vault.recover(folder, { stores, passphrase: PASSPHRASE })
    for (const each of [folder, elsewhere]) await failsWith(opened(each, { stores }), 'WRONG_KEY', /is locked/)
  })
})
