import { createDecipheriv, createHmac } from 'node:crypto'
import { cpSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { basename, join } from 'node:path'
import { expect, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, opened } from '../support/vault.js'

// A 2+1 vault with segments of 2 rows, which keeps 2 versions and has had a store replaced. It holds "note" in two
// versions, "empty", the record of "removed", and "paged", whose extents fill pages.
const NOTE = Buffer.from(seeded('vault fixture').bytes(20_000))
const EDITED = Buffer.concat([NOTE.subarray(0, 9000), Buffer.from('inserted'), NOTE.subarray(9000)])
const PAGED = Buffer.from('0123456789012345678901')
const STORES = ['0', 'new', '2']

function copyOfFixture() {
  const folder = join(scratch(), 'vault')
  cpSync(new URL('../fixtures/vault/v1', import.meta.url), folder, { recursive: true })
  return folder
}

async function expectContents(vault) {
  expect((await collect(vault.list())).map(({ name }) => name)).toEqual(['empty', 'note', 'paged'])
  expectBytes(await vault.get('note', { version: 1 }), NOTE)
  expectBytes(await vault.get('note'), EDITED)
  expectBytes(await vault.get('paged'), PAGED)
}

test('a version 1 vault opens, passes audits with its own tokens, and takes changes', async () => {
  const folder = copyOfFixture()
  const vault = await opened(folder)
  await expectContents(vault)
  expect(await vault.audit()).toMatchObject({ ok: true })
  expect(await vault.audit({ full: true })).toMatchObject({ ok: true })
  rmSync(join(folder, 'stores', '0', 'segments'), { recursive: true })
  await expectContents(vault)
  expect((await vault.repair()).ok).toBe(true)
  await vault.append('note', Uint8Array.of(1))
  expect((await vault.gc()).ok).toBe(true)
  expect((await vault.audit()).ok).toBe(true)
})

test('version 1 stores are enough to recover from', async () => {
  const old = copyOfFixture()
  const folder = join(scratch(), 'new')
  await Vault.recover(folder, {
    keyFile: join(old, 'key'),
    stores: STORES.slice(1).map((name) => join(old, 'stores', name)),
  })
  await expectContents(await opened(folder))
})

test('a second reader, written from the page on formats alone, restores the files', () => {
  const folder = copyOfFixture()
  const key = Buffer.from(/key-1:(\w+)/.exec(readFileSync(join(folder, 'key'), 'utf8'))[1], 'hex')
  const derive = (from, label, ...parts) => {
    const hmac = createHmac('sha256', from)
    for (const part of [`tallystick ${label}`, ...parts].map((each) => Buffer.from(each))) {
      hmac.update(new Uint8Array(Uint32Array.of(part.length).buffer)).update(part)
    }
    return hmac.digest()
  }
  const decrypt = (under, nonce, sealed) => {
    const decipher = createDecipheriv('aes-256-gcm', under, nonce).setAuthTag(sealed.subarray(-16))
    return Buffer.concat([decipher.update(sealed.subarray(0, -16)), decipher.final()])
  }
  const object = (column, kind, id) => readFileSync(join(folder, 'stores', STORES[column], kind, id.slice(0, 2), id))
  const record = (bytes, context) => {
    const under = derive(derive(key, 'records'), 'record', bytes.subarray(0, 5), context, bytes.subarray(5, 21))
    const body = [...decrypt(under, Buffer.alloc(12), bytes.subarray(21))]
    const number = () => (body[0] < 128 ? body.shift() : body.shift() - 128 + 128 * number())
    return { number, take: (length) => Buffer.from(body.splice(0, length)) }
  }
  const row = (write, index) =>
    [0, 1].map((column) => {
      const nonce = Buffer.of(1, column, index, 0, 0, 0, 0, 0, 0, 0, 0, 0)
      const block = object(column, 'segments', `${write}-${index >> 1}`)
        .subarray((index & 1) * 4096)
        .subarray(0, 4096)
      return decrypt(derive(key, 'write', write), nonce, block)
    })
  let pagesRead = 0
  const layout = ({ number, take }) =>
    Buffer.concat(
      Array.from({ length: number() }, () => {
        const [height, write, rows, bytes] = [number(), take(16).toString('hex'), number(), number()]
        if (height > 0) {
          const id = `${write}-${number()}`
          pagesRead++
          return layout(record(object(0, 'pages', id), id))
        }
        const [, first] = [number(), number(), number()]
        return Buffer.concat(Array.from({ length: rows }, (_, index) => row(write, first + index)).flat()).subarray(
          0,
          bytes,
        )
      }),
    )
  const restore = (name) => {
    const file = derive(key, 'file id', name).toString('hex', 0, 16)
    const ids = readdirSync(join(folder, 'stores', '0', 'manifests', file.slice(0, 2))).map((path) => basename(path))
    const newest = ids.filter((id) => id.startsWith(file)).sort((a, b) => b.split('-')[2] - a.split('-')[2])[0]
    const manifest = record(object(0, 'manifests', newest), `manifests/${file.slice(0, 2)}/${newest}`)
    expect(manifest.take(manifest.number()).toString()).toBe(name)
    for (let field = 0; field < 5; field++) manifest.number()
    return layout(manifest)
  }
  expectBytes(restore('note'), EDITED)
  expectBytes(restore('paged'), PAGED)
  expect(pagesRead).toBeGreaterThan(0)
})
