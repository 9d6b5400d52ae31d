// The library's calls on small files: how many puts it takes in a second, and what one get reads.
import { randomBytes } from 'node:crypto'
import { existsSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { MemoryStore, Vault } from 'tallystick'
import { alternate, figure, notice, ratio, type Section } from './harness.js'
import { discard, inScratch } from './workbench.js'

const FILE_BYTES = 10 * 1024
const IN_FLIGHT = 64
const COLUMNS = [0, 1, 2, 3, 4, 5]
/** The bytes of a row's four data blocks. */
const ROW_BYTES = 4 * 4096

async function releasedVault(): Promise<typeof Vault | undefined> {
  const folder = process.env.TALLYSTICK_RELEASED
  const entry = folder && resolve(folder, 'dist', 'index.js')
  return entry && existsSync(entry) ? (await import(pathToFileURL(entry).href)).Vault : undefined
}

/** Keeps `width` puts in flight for about `turnMs`, and gives the milliseconds for each. */
async function putFor(vault: Vault, width: number, turnMs: number): Promise<number> {
  const [bytes, folder] = [randomBytes(FILE_BYTES), randomBytes(6).toString('hex')]
  discard()
  const start = performance.now()
  let count = 0
  const caller = async (): Promise<void> => {
    while (performance.now() - start < turnMs) await vault.put(`${folder}/${count++}`, bytes)
  }
  await Promise.all(Array.from({ length: width }, caller))
  return (performance.now() - start) / count
}

export async function smallPuts(quick: boolean): Promise<Section[]> {
  const released = await releasedVault()
  const timing = quick ? { rounds: 1, turnMs: 500 } : { rounds: 7, turnMs: 2000 }
  const rows: string[][] = []
  for (const width of [IN_FLIGHT, 1]) {
    const [now = 0, then] = await inScratch(async (root) => {
      const vaults: Vault[] = []
      try {
        for (const [index, build] of (released ? [Vault, released] : [Vault]).entries()) {
          const stores = COLUMNS.map((column) => join(root, `${index}-${column}`))
          vaults.push(await build.create(join(root, `${index}-vault`), { stores, parity: 2 }))
        }
        const contestants = vaults.map((vault) => ({ name: 'put', measure: (ms: number) => putFor(vault, width, ms) }))
        return await alternate(contestants, timing)
      } finally {
        for (const vault of vaults) await vault.close()
      }
    })
    rows.push([
      String(width),
      figure(1000 / now),
      ...(then ? [figure(1000 / then), ratio(then / now)] : ['absent', '']),
    ])
  }
  return [
    {
      title: 'Durable puts of 10 KiB from a program, 4+2',
      note:
        'Puts in a second, on folders. Each caller makes its next call when its last has resolved. Each figure is the ' +
        `median of ${timing.rounds} turns of ${timing.turnMs / 1000} s, on a vault that was new at the first.`,
      columns: ['In flight', 'This build', 'The release', 'This build ÷ the release'],
      rows,
    },
    ...(released ? [] : [notice('the release', 'TALLYSTICK_RELEASED names no build of it.')]),
  ]
}

class CountingStore extends MemoryStore {
  bytes = 0

  override async read(...call: Parameters<MemoryStore['read']>): Promise<number | undefined> {
    const [, offset, into] = call
    const size = await super.read(...call)
    this.bytes += Math.max(0, Math.min(into.length, (size ?? 0) - offset))
    return size
  }
}

export function smallGets(): Promise<Section[]> {
  return inScratch(async (root) => {
    const stores = COLUMNS.map((column) => new CountingStore(`store-${column}`))
    const vault = await Vault.create(join(root, 'vault'), { stores, parity: 2 })
    const rows: string[][] = []
    try {
      for (const size of [100, 1000, FILE_BYTES, 100 * 1024]) {
        const names = Array.from({ length: 150 }, (_, index) => `${size}/${index}`)
        await Promise.all(names.map((name) => vault.put(name, randomBytes(size))))
        const counts: number[] = []
        for (const name of names) {
          for (const store of stores) store.bytes = 0
          await vault.get(name)
          counts.push(stores.reduce((total, { bytes }) => total + bytes, 0))
        }
        const cells = [size, Math.min(...counts), Math.max(...counts), 2 * size + 2 * ROW_BYTES]
        rows.push(cells.map((cell) => cell.toLocaleString('en-US')))
      }
    } finally {
      await vault.close()
    }
    const note =
      'Bytes read from all six stores together, their markers included, for each of 150 files that share a pack. A ' +
      "row's data blocks have 16 KiB."
    return [
      {
        title: 'One get of a small file, 4+2',
        note,
        columns: ['File', 'Least', 'Most', 'Twice the file and two rows'],
        rows,
      },
    ]
  })
}
