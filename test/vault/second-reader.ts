// Reads a vault of either format from its key and its data stores. It follows docs/formats.md, and uses nothing from src/.
import assert from 'node:assert/strict'
import { createDecipheriv, createHmac } from 'node:crypto'
import { readdirSync, readFileSync } from 'node:fs'
import { join, sep } from 'node:path'

export function derive(key, label, ...parts) {
  const hmac = createHmac('sha256', key)
  for (const part of [`tallystick ${label}`, ...parts].map((each) => Buffer.from(each))) {
    const length = Buffer.alloc(4)
    length.writeUInt32LE(part.length)
    hmac.update(length).update(part)
  }
  return hmac.digest()
}

function decrypt(key, nonce, sealed) {
  const decipher = createDecipheriv('aes-256-gcm', key, nonce).setAuthTag(sealed.subarray(-16))
  return Buffer.concat([decipher.update(sealed.subarray(0, -16)), decipher.final()])
}

function fieldsOf(bytes) {
  let offset = 0
  const take = (length) => {
    offset += length
    return bytes.subarray(offset - length, offset)
  }
  const number = () => {
    const [byte] = take(1)
    return byte < 128 ? byte : byte - 128 + 128 * number()
  }
  const plusOne = () => {
    const stored = number()
    return stored === 0 ? undefined : stored - 1
  }
  return {
    take,
    number,
    plusOne,
    numbers: (...names) => Object.fromEntries(names.map((name) => [name, number()])),
    counted: () => take(number()),
    list: (item) => Array.from({ length: number() }, item),
    attributes() {
      const [mode, sign] = [plusOne(), number()]
      return { mode, modifiedMs: sign === 0 ? undefined : [1, -1][sign - 1] * number() }
    },
    end: () => assert.equal(offset, bytes.length),
  }
}

export class SecondReader {
  /** `stores` are the folders of the data columns, in order. */
  constructor(keyFile, stores) {
    this.key = Buffer.from(/key-1:(\w+)/.exec(readFileSync(keyFile, 'utf8'))[1], 'hex')
    this.stores = stores
    const marker = fieldsOf(this.object('marker'))
    assert.equal(marker.take(4).toString(), 'TSmk')
    this.format = marker.take(1)[0]
    assert.equal(marker.take(16).toString('hex'), this.tag('vault id'))
    this.shape = marker.numbers('column', 'placement', 'm', 'k', 'segmentRows', 'keep')
  }

  tag(label, ...parts) {
    return derive(this.key, label, ...parts).toString('hex', 0, 16)
  }

  object(name, column = 0) {
    return readFileSync(join(this.stores[column], name))
  }

  unseal(magic, context, bytes) {
    assert.equal(bytes.toString('latin1', 0, 4), magic)
    const key = derive(derive(this.key, 'records'), 'record', bytes.subarray(0, 5), context, bytes.subarray(5, 21))
    return fieldsOf(decrypt(key, Buffer.alloc(12), bytes.subarray(21)))
  }

  block(write, row, column) {
    const { segmentRows } = this.shape
    const nonce = Buffer.alloc(12)
    nonce.set([1, column])
    nonce.writeUIntLE(row, 2, 6)
    const segment = this.object(`segments/${write.slice(0, 2)}/${write}-${Math.floor(row / segmentRows)}`, column)
    const block = segment.subarray((row % segmentRows) * 4096).subarray(0, 4096)
    return decrypt(derive(this.key, 'write', write), nonce, block)
  }

  /** The bytes that a layout stands for. */
  layout(fields) {
    const parts = fields.list(() => {
      const [height, write] = [fields.number(), fields.take(16).toString('hex')]
      const { rows, bytes } = fields.numbers('rows', 'bytes')
      if (height > 0) {
        const id = `${write}-${fields.number()}`
        return this.layout(this.unseal('TSpg', id, this.object(`pages/${id.slice(0, 2)}/${id}`)))
      }
      const { first } = fields.numbers('writeRows', 'first', 'slot')
      const { m } = this.shape
      const blockAt = (_, index) => this.block(write, first + Math.floor(index / m), index % m)
      return Buffer.concat(Array.from({ length: rows * m }, blockAt)).subarray(0, bytes)
    })
    fields.end()
    return Buffer.concat(parts)
  }

  manifest(context, sealed) {
    const fields = this.unseal('TSmf', context, sealed)
    const start = { source: `manifest ${sealed[4]}`, name: fields.counted(), ...fields.numbers('oldest', 'public') }
    const middle =
      sealed[4] === 1
        ? { mode: fields.plusOne(), modifiedMs: fields.plusOne() }
        : { ...fields.attributes(), ...fields.numbers('contentsBytes', 'm', 'k', 'otherShapes') }
    if (sealed[4] === 2) assert.deepEqual([middle.m, middle.k, middle.otherShapes], [this.shape.m, this.shape.k, 0])
    return { ...start, ...middle, firstUnusedSlot: fields.number(), bytes: this.layout(fields) }
  }

  /** A pack's entries and removals. */
  pack(context, pack) {
    const object = fieldsOf(this.object(context))
    assert.equal(object.take(5).toString(), 'TSpk\x01')
    const manifest = this.manifest(context, object.counted())
    const contents = this.unseal('TSpc', context, object.take(manifest.contentsBytes))
    object.end()
    assert.ok(contents.number() <= 1)
    const entries = contents.list(() => {
      const name = contents.counted()
      const numbers = contents.numbers('version', 'stamp', 'generation', 'oldest', 'start', 'size')
      const bytes = manifest.bytes.subarray(numbers.start, numbers.start + numbers.size)
      const file = this.tag('file id', name)
      return { source: 'entry', pack, file, name, ...numbers, ...contents.attributes(), bytes }
    })
    const removals = contents.list(() => {
      const file = contents.take(16).toString('hex')
      return { source: 'removal', file, name: Buffer.alloc(0), ...contents.numbers('version', 'stamp'), generation: 0 }
    })
    contents.end()
    assert.equal(manifest.name.toString('latin1'), entries.length + manifest.bytes.length > 0 ? `\xffpack/${pack}` : '')
    return [...entries, ...removals]
  }

  /** Every manifest of a file, entry and removal that the first store has. */
  records() {
    return readdirSync(join(this.stores[0], 'manifests'), { recursive: true }).flatMap((path) => {
      const context = `manifests/${path.replaceAll(sep, '/')}`
      const [, id, tag] = /\/(\w{32}-\d+-\d+-\d+)-(\w{32})$/.exec(context) ?? []
      if (!id || tag !== this.tag('manifest name', id)) return []
      const [file, ...numbers] = id.split('-')
      const [version, stamp, generation] = numbers.map(Number)
      if (version === 0) return this.pack(context, file)
      return { file, version, stamp, generation, ...this.manifest(context, this.object(context)) }
    })
  }

  /** The retained versions of every file and folder that is not removed, by name and then version. */
  versions() {
    const newestFirst = this.records().sort((a, b) => b.stamp - a.stamp || b.generation - a.generation)
    const retained = newestFirst.filter((record) => {
      const group = newestFirst.filter(({ file }) => file === record.file)
      const isKept = group[0].name.length > 0 && record.version >= group[0].oldest
      return isKept && group.find(({ version }) => version === record.version) === record
    })
    return retained.sort((a, b) => Buffer.compare(a.name, b.name) || a.version - b.version)
  }
}
