// Spreads files over six storage servers, damages one, names it by a quick audit, heals it and restores a file.
import { createHash, randomBytes } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { mkdtemp, readdir, readFile, rm, stat, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { type AuditReport, Vault } from 'tallystick'
import { simdLevel } from 'tallystick/kernels'
import { startServer } from 'tallystick/server'

const STORES = 6
const VICTIM = 2
const BLOCK_BYTES = 4096
const NOTES = 20

function size(bytes: number): string {
  return bytes < 2 ** 20 ? `${(bytes / 1024).toFixed(1)} KiB` : `${(bytes / 2 ** 20).toFixed(1)} MiB`
}

async function step<T>(title: string, work: () => Promise<T>): Promise<T> {
  const started = performance.now()
  const result = await work()
  console.log(`\n${title} (${Math.round(performance.now() - started)} ms)`)
  return result
}

async function sha256(chunks: AsyncIterable<Uint8Array>): Promise<string> {
  const hash = createHash('sha256')
  for await (const chunk of chunks) hash.update(chunk)
  return hash.digest('hex')
}

/** Prints an audit, and throws unless it names exactly these stores. */
function show({ stores, files, bytesMoved, requests }: AuditReport, expected: number[]): void {
  console.log(`   ${stores.map(({ column, status }) => `${column}:${status}`).join('  ')}`)
  const [bytes, calls] = [bytesMoved / stores.length, Math.round(requests / stores.length)]
  console.log(`   It moved ${size(bytes)} in ${calls} requests for each store, on average.`)
  const damaged = files.filter(({ ok }) => !ok).length
  if (damaged > 0) console.log(`   That includes tracing the damage to ${damaged} of the files.`)
  const named = stores.filter(({ status }) => status !== 'ok').map(({ column }) => column)
  if (named.join() !== expected.join()) throw new Error(`The audit named [${named}], not [${expected}].`)
}

/** Flips one bit in every twentieth block of a store, and gives how many. */
async function rot(store: string): Promise<number> {
  let flipped = 0
  for (const entry of await readdir(join(store, 'segments'), { recursive: true, withFileTypes: true })) {
    if (!entry.isFile()) continue
    const path = join(entry.parentPath, entry.name)
    const bytes = await readFile(path)
    for (let offset = 0; offset + BLOCK_BYTES <= bytes.length; offset += 20 * BLOCK_BYTES, flipped++) {
      bytes.writeUInt8(bytes.readUInt8(offset) ^ 1, offset)
    }
    await writeFile(path, bytes)
  }
  return flipped
}

async function story(path: string, vault: Vault, folders: string[]): Promise<void> {
  const stored = await step('1. Put', async () => {
    const notes = Array.from({ length: NOTES }, (_, index) => `notes/${index}`)
    await Promise.all(notes.map((name) => vault.put(name, Buffer.from(`This is ${name}.`))))
    return vault.put('file', createReadStream(path, { highWaterMark: 2 ** 20 }))
  })
  console.log(
    `   ${size(stored.size)} and ${NOTES} small notes are spread over ${STORES} storage servers on this machine.`,
  )
  console.log('   Any 4 restore them.')
  show(await step('2. Quick audit: one sample of all the files', () => vault.audit({ quick: true })), [])

  const flipped = await step('3. Damage', () => rot(folders[VICTIM] ?? ''))
  console.log(`   Flipped ${flipped === 1 ? 'one bit' : `${flipped} bits`} on store ${VICTIM}, which does not know.`)
  show(await step('4. Quick audit', () => vault.audit({ quick: true })), [VICTIM])

  const { repaired } = await step('5. Repair', () => vault.repair())
  console.log(`   Rebuilt the bad blocks of store ${repaired.map(({ column }) => column)} from the others.`)
  show(await step('6. Plain audit: a sample of each file', () => vault.audit()), [])

  const [original, restored] = [
    await sha256(createReadStream(path)),
    await step('7. Get', () => sha256(vault.stream('file'))),
  ]
  console.log(`   original ${original}\n   restored ${restored}`)
  if (original !== restored) throw new Error('The restored file differs.')
}

// npm runs scripts in the package's folder, and says in INIT_CWD where it was called.
const path = resolve(process.env.INIT_CWD ?? '', process.argv[2] ?? process.execPath)
const info = await stat(path).catch(() => undefined)
if (!info?.isFile() || info.size === 0) {
  console.error(`${path} is not a file with something in it. Usage: npm start [-- FILE]`)
  process.exit(2)
}
console.log(`tallystick on ${path}, with the ${simdLevel()} kernels`)

const root = await mkdtemp(join(tmpdir(), 'tallystick-story-'))
const folders = Array.from({ length: STORES }, (_, column) => join(root, `store-${column}`))
const token = randomBytes(32).toString('hex')
process.env.TALLYSTICK_TOKEN = token
const servers = await Promise.all(folders.map((store) => startServer({ store, token, port: 0 })))
try {
  const vault = await Vault.create(join(root, 'vault'), { stores: servers.map(({ url }) => url), parity: 2 })
  await story(path, vault, folders).finally(() => vault.close())
} finally {
  await Promise.all(servers.map((server) => server.close()))
  await rm(root, { recursive: true, force: true })
}
