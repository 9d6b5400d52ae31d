import { createReadStream, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import { describe, expect, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { MemoryStore, Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, failsWith, memoryVault, opened, PAYLOAD, snapshot } from '../support/vault.js'

const random = seeded('put-get')

describe('put and get', () => {
  test.each([
    [4, 2],
    [1, 1],
    [10, 4],
  ])('%i+%i gives back every size around a block, a row and a segment, and every call works on it', async (m, k) => {
    const { vault, row } = await memoryVault({ data: m, parity: k })
    const sizes = [1, PAYLOAD, 4096, row, 8 * row, 16 * row].flatMap((size) => [size - 1, size, size + 1])
    for (const size of new Set(sizes)) {
      const data = random.bytes(size).fill(0, Math.max(0, size - 50))
      expect(await vault.put(`f${size}`, data)).toMatchObject({ size, version: 1, degraded: false })
      expectBytes(await vault.get(`f${size}`), data)
      expectBytes(await buffer(vault.stream(`f${size}`)), data)
    }
    expect((await vault.audit()).ok).toBe(true)
    expect((await vault.audit({ full: true })).ok).toBe(true)
    expect(await vault.repair()).toMatchObject({ ok: true, files: [], repaired: [] })
    expect(await vault.gc()).toMatchObject({ ok: true, filesCompacted: 0 })
    expect(await vault.gc()).toMatchObject({ ok: true, objectsRemoved: 0, packsRewritten: 0 })
  })

  test('the widest code works with all its parity in use', async () => {
    const { vault, stores, row } = await memoryVault({ data: 200, parity: 56, segmentRows: 2 })
    const data = random.bytes(2 * row + 1)
    await vault.put('f', data)
    for (const store of random.shuffle(stores).slice(0, 56)) store.goOffline()
    expectBytes(await vault.get('f'), data)
  })

  test('takes Node streams, web streams, and iterables with empty chunks or one reused buffer', async () => {
    const { vault } = await memoryVault()
    const data = random.bytes(300_000)
    const path = join(scratch(), 'in')
    writeFileSync(path, data)
    async function* reusing() {
      const chunk = new Uint8Array(7001)
      for (let offset = 0; offset < data.length; offset += chunk.length) {
        const part = data.subarray(offset, offset + chunk.length)
        chunk.set(part)
        yield new Uint8Array()
        yield chunk.subarray(0, part.length)
      }
    }
    for (const source of [createReadStream(path), new Blob([data]).stream(), reusing(), [data, new Uint8Array()]]) {
      await vault.put('f', source, { overwrite: true })
      expectBytes(await vault.get('f'), data)
    }
  })

  test('default segments hold a file that spans several, fed in small chunks', async () => {
    const { vault, row } = await memoryVault({ data: 1, parity: 1, segmentRows: undefined })
    const data = random.bytes(3.5 * 1024 * row)
    await vault.put(
      'f',
      Array.from({ length: Math.ceil(data.length / 9000) }, (_, i) => data.subarray(i * 9000, (i + 1) * 9000)),
    )
    expectBytes(await vault.get('f'), data)
  })

  test('reads any range, and stops at the end of the file', async () => {
    const { vault, row } = await memoryVault()
    const data = random.bytes(20 * row + 5)
    await vault.put('f', data)
    const edges = [0, 1, PAYLOAD, row - 1, row, 8 * row, 8 * row + 1, data.length - 1, data.length]
    for (const offset of edges) {
      for (const length of edges)
        expectBytes(await vault.get('f', { offset, length }), data.subarray(offset, offset + length))
    }
    await failsWith(vault.get('f', { offset: data.length + 1 }), 'INVALID_ARGUMENT', /past the end/)
  })

  test('a small range reads one row from m stores', async () => {
    const { vault, stores, row } = await memoryVault()
    await vault.put('f', random.bytes(100 * row))
    for (const store of stores) store.bytesRead = 0
    await vault.get('f', { offset: 50 * row + 3, length: 10 })
    expect(stores.map(({ bytesRead }) => Math.floor(bytesRead / 4096))).toEqual([1, 1, 1, 1, 0, 0])
  })

  test('stores see neither names nor content, and equal files look different', async () => {
    const { vault, stores } = await memoryVault()
    const data = Buffer.from('a secret sentence. '.repeat(5000))
    await vault.put('secret-name', data)
    await vault.put('secret-name-2', data)
    const blocks = new Set()
    for (const [name, bytes] of (await snapshot(stores)).flatMap((objects) => [...objects])) {
      expect(name + bytes.toString('latin1')).not.toContain('secret')
      for (let offset = 0; offset + 4096 <= bytes.length; offset += 4096)
        blocks.add(bytes.toString('hex', offset, offset + 16))
    }
    expect(blocks.size).toBe(2 * 6 * Math.ceil(data.length / (4 * PAYLOAD)))
  })

  test('a source that fails leaves the old version, and its error comes through', async () => {
    const { vault, row } = await memoryVault()
    await vault.put('f', Buffer.from('old'))
    async function* failing() {
      yield random.bytes(30 * row)
      throw new Error('the source broke')
    }
    await expect(vault.put('f', failing(), { overwrite: true })).rejects.toThrow('the source broke')
    await expect(vault.put('g', createReadStream(join(scratch(), 'absent')))).rejects.toThrow('ENOENT')
    expect(Buffer.from(await vault.get('f')).toString()).toBe('old')
    expect((await vault.gc()).objectsRemoved).toBe(3 * 6)
  })

  test('reports progress, and stops when its signal aborts even if the source is stuck', async () => {
    const { vault, row } = await memoryVault()
    const data = random.bytes(100 * row)
    const seen = []
    await vault.put('f', data, { onProgress: (progress) => seen.push(progress) })
    expect(seen.at(-1)).toEqual({ done: data.length, total: data.length, unit: 'bytes' })

    const reading = new AbortController()
    await failsWith(vault.get('f', { signal: reading.signal, onProgress: () => reading.abort() }), 'ABORTED')
    const writing = new AbortController()
    const stuck = new Readable({ read: () => setImmediate(() => writing.abort()) })
    await failsWith(vault.put('g', stuck, { signal: writing.signal }), 'ABORTED')
    await failsWith(vault.stat('g'), 'NOT_FOUND')
    for (const call of ['audit', 'repair', 'gc', 'status'])
      await failsWith(vault[call]({ signal: writing.signal }), 'ABORTED')
  })
})

describe('names', () => {
  test('are kept exactly, and listed in the order of their bytes', async () => {
    const { vault } = await memoryVault()
    const names = [
      '-rf',
      ' a b ',
      'caf\u00e9',
      'cafe\u0301',
      '文件/😀',
      'a\0b',
      '\u001b[2J\n',
      '../x',
      '\ufeffbom',
      '%',
      'A',
      'a',
    ]
    for (const name of names) await vault.put(name, Buffer.from(name))
    const sorted = names.toSorted((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)))
    expect((await collect(vault.list())).map(({ name }) => name)).toEqual(sorted)
    expect((await collect(vault.list('caf'))).map(({ name }) => name)).toEqual(['cafe\u0301', 'caf\u00e9'])
    for (const name of names) expectBytes(await vault.get(name), Buffer.from(name))
  })

  test('an existing one needs overwrite, and a removed one is free again', async () => {
    const { vault } = await memoryVault()
    await vault.put('f', Uint8Array.of(1))
    await failsWith(vault.put('f', Uint8Array.of(2)), 'ALREADY_EXISTS', /--force/)
    await vault.remove('f')
    for (const call of ['get', 'stat', 'versions', 'remove']) await failsWith(vault[call]('f'), 'NOT_FOUND', /"f"/)
    await failsWith(vault.audit({ names: ['f'] }), 'NOT_FOUND')
    await failsWith(buffer(vault.stream('f')), 'NOT_FOUND')
    expect(await collect(vault.list())).toEqual([])
    expect(await vault.put('f', Uint8Array.of(3))).toMatchObject({ version: 3 })
  })
})

describe('arguments', () => {
  test('wrong ones are refused by name', async () => {
    const { vault } = await memoryVault()
    await vault.put('f', Uint8Array.of(1))
    const one = Uint8Array.of(1)
    const calls = [
      [() => vault.put('', one), /name/],
      [() => vault.put('\ud800', one), /Unicode/],
      [() => vault.put(7, one), /name/],
      [() => vault.put('g', 'text'), /data/],
      [() => vault.put('g', ['text']), /chunk/],
      [() => vault.put('g', one, null), /options/],
      [() => vault.get('f', { offset: -1 }), /offset/],
      [() => vault.get('f', { length: 1.5 }), /length/],
      [() => vault.get('f', { signal: true }), /signal/],
      [() => vault.update('f', Number.NaN, one), /offset/],
      [() => vault.audit({ rounds: 0 }), /rounds/],
      [() => vault.audit({ names: 'f' }), /names/],
    ]
    for (const [call, message] of calls) await failsWith(call(), 'INVALID_ARGUMENT', message)
    await failsWith(vault.put('x'.repeat(2049), one), 'LIMIT_EXCEEDED', /2048/)
  })

  test('a vault that cannot work is not created', async () => {
    const folder = join(scratch(), 'vault')
    const stores = (count) => Array.from({ length: count }, () => new MemoryStore())
    await failsWith(Vault.create(folder, { stores: stores(1) }), 'INVALID_ARGUMENT', /number of stores/)
    await failsWith(Vault.create(folder, { stores: stores(257) }), 'INVALID_ARGUMENT', /number of stores/)
    await failsWith(Vault.create(folder, { stores: stores(3), parity: 3 }), 'INVALID_ARGUMENT', /parity/)
    await failsWith(Vault.create(folder, { stores: [`${folder}-a`, `${folder}-a/`] }), 'INVALID_ARGUMENT', /repeats/)
    await failsWith(Vault.create(folder, { stores: [{}, {}] }), 'INVALID_ARGUMENT', /Store/)
    await failsWith(Vault.open(folder), 'NO_VAULT', /init/)
  })
})

describe('the vault folder', () => {
  test('has a private key that a second creation leaves alone', async () => {
    const { folder, keyFile } = await memoryVault()
    if (process.platform !== 'win32') expect(statSync(keyFile).mode & 0o777).toBe(0o600)
    const key = readFileSync(keyFile)
    await failsWith(Vault.create(folder), 'ALREADY_EXISTS')
    expect(readFileSync(keyFile)).toEqual(key)
  })

  test('opens again with its store objects in any order, and names those that are left out', async () => {
    const { vault, folder, stores } = await memoryVault()
    await vault.put('f', Uint8Array.of(9))
    const again = await opened(folder, { stores: stores.slice(1).reverse() })
    expectBytes(await again.get('f'), Uint8Array.of(9))
    expect((await again.status()).stores[0]).toMatchObject({
      status: 'unreachable',
      detail: expect.stringContaining('Vault.open'),
    })
  })

  test('close waits for calls, ends streams, and refuses what comes after', async () => {
    const { vault, folder, stores, row } = await memoryVault()
    await vault.put('f', random.bytes(200 * row))
    const stream = vault.stream('f')
    await new Promise((resolve) => stream.once('readable', resolve))
    const putting = vault.put('g', random.bytes(50 * row))
    await vault.close()
    expect(stream.errored).toMatchObject({ code: 'CLOSED' })
    expect((await putting).version).toBe(1)
    await failsWith(vault.stat('f'), 'CLOSED')
    await failsWith(buffer(vault.stream('f')), 'CLOSED')
    expect((await (await opened(folder, { stores })).stat('g')).size).toBe(50 * row)
  })
})
