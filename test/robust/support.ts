import { deriveKey } from '../../src/common/crypto.js'
import { TallystickError } from '../../src/common/errors.js'
import { piecesOf } from '../../src/robust/extents.js'
import { dataName, PARITY } from '../../src/robust/object-names.js'
import { Operation } from '../../src/robust/operation.js'
import { Layout } from '../../src/robust/secret-layout.js'
import { readHead } from '../../src/robust/stored-heads.js'

export const BLOCK = 4096
export const SLOT = 4112
export const KEY = new Uint8Array(32).fill(7)

/** A store whose objects a test can change in place, and whose calls it can watch or fail. */
export class OpenStore {
  location = 'test store'
  objects = new Map()
  log = []
  /** Runs before each call. */
  before

  async #enter(call) {
    await this.before?.(call)
    this.log.push(call)
  }

  async write(name, data) {
    await this.#enter({ kind: 'write', name, bytes: data.length })
    this.objects.set(name, new Uint8Array(data))
  }

  async read(name, offset, into) {
    const call = { kind: 'read', name, offset, bytes: 0 }
    await this.#enter(call)
    const part = this.objects.get(name)?.subarray(offset, offset + into.length)
    if (part) into.set(part)
    call.bytes = part?.length ?? 0
    return this.objects.get(name)?.length
  }

  async *list(prefix) {
    await this.#enter({ kind: 'list', name: prefix, bytes: 0 })
    for (const [name, { length }] of [...this.objects]) if (name.startsWith(prefix)) yield { name, bytes: length }
  }

  async delete(name) {
    await this.#enter({ kind: 'delete', name, bytes: 0 })
    this.objects.delete(name)
  }

  names(folder) {
    return [...this.objects.keys()].filter((name) => name.startsWith(`robust/${folder}`)).sort()
  }

  /** Flips a bit of each block. Doing so again undoes it. */
  flip(blocks) {
    for (const { name, place } of blocks) this.objects.get(name)[place * SLOT + 100] ^= 1
  }

  blocksOf(names) {
    return names.flatMap((name) =>
      Array.from({ length: this.objects.get(name).length / SLOT }, (_, place) => ({ name, place })),
    )
  }

  /** A second store with the same objects. The two share bytes, so neither may be flipped. */
  fork() {
    return Object.assign(new OpenStore(), { objects: new Map(this.objects) })
  }

  /** The calls that `work` makes. */
  async watch(work) {
    this.log = []
    await work()
    return this.log
  }
}

export const outage = () => new TallystickError('STORE_UNREACHABLE', 'The test store is down.')

export function bytesMoved(calls, kind, folder = '') {
  const own = calls.filter((call) => call.kind === kind && (!folder || call.name.startsWith(`robust/${folder}`)))
  return own.reduce((sum, { bytes }) => sum + bytes, 0)
}

/** What only the owner knows: the head, and every group's blocks on the store. */
export async function secretsOf(store, key = KEY) {
  const op = new Operation(store, deriveKey(key, 'robust'))
  const { head } = await readHead(op, undefined)
  const height = head.settings.groupParity
  const spans = new Map(
    head.spans.map((span) => {
      const layout = new Layout(op.key, span)
      const orders = span.parity.map((_, pool) => layout.poolOrder(pool, height))
      const groups = Array.from({ length: span.groups }, (_, group) => {
        const [pool, number] = [group % span.pools, Math.floor(group / span.pools)]
        const places = [...orders[pool].subarray(number * height, (number + 1) * height)]
        return { data: [], parity: places.map((place) => ({ name: PARITY + span.parity[pool], place })) }
      })
      return [span.stamp, { layout, groups }]
    }),
  )
  const blocks = []
  for (const { span, firstId, write, first, count } of piecesOf(head.extents)) {
    const { layout, groups } = spans.get(span)
    for (let i = 0; i < count; i++) {
      const block = { name: dataName(write, first), place: (first + i) % write.objectBlocks }
      const group = groups[layout.groupOf(firstId + i)]
      group.data.push(block)
      blocks.push({ ...block, group })
    }
  }
  return { head, blocks, groups: [...spans.values()].flatMap(({ groups }) => groups) }
}

export function same(a, b) {
  return Buffer.compare(a, b) === 0
}

export function spliced(bytes, offset, remove, data = new Uint8Array(0)) {
  return Buffer.concat([bytes.subarray(0, offset), data, bytes.subarray(offset + remove)])
}

export function* inChunks(bytes, size) {
  for (let offset = 0; offset < bytes.length; offset += size) yield bytes.subarray(offset, offset + size)
}

/** 32 groups of 8 + 4 in several pools for 256 blocks, so that small files meet every path. */
export const SMALL = { groupData: 8, groupParity: 4, samples: 64, sigma: 0.01, spanBlocks: 256 }
