// Backs up a folder to six storage servers, damages one, names it by a quick audit, heals it and restores the folder.
import { createHash, randomBytes } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { lstat, mkdtemp, readdir, readFile, readlink, realpath, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { basename, dirname, join, resolve, sep } from 'node:path'
import { type AuditReport, type BackupReport, Vault } from 'tallystick'
import { simdLevel } from 'tallystick/kernels'
import { startServer } from 'tallystick/server'

const STORES = 6
const VICTIM = 2
const BLOCK_BYTES = 4096
const SCRATCH = 'tallystick-story-'

function size(bytes: number): string {
  return bytes < 2 ** 20 ? `${(bytes / 1024).toFixed(1)} KiB` : `${(bytes / 2 ** 20).toFixed(1)} MiB`
}

async function step<T>(title: string, work: () => Promise<T>): Promise<T> {
  const started = performance.now()
  const result = await work()
  console.log(`\n${title} (${Math.round(performance.now() - started)} ms)`)
  return result
}

/** What a path holds, in a few bytes. Paths are buffers, since a name need not be UTF-8. */
async function contentOf(path: Buffer): Promise<string> {
  const info = await lstat(path)
  if (info.isSymbolicLink()) return readlink(path, 'hex')
  if (!info.isFile()) return 'special'
  const hash = createHash('sha256')
  for await (const chunk of createReadStream(path)) hash.update(chunk)
  return hash.digest('hex')
}

/** Throws unless all that was restored equals its original, and gives the number of files. */
async function compare(restored: Buffer, original: Buffer): Promise<number> {
  if (!(await lstat(restored)).isDirectory()) {
    if ((await contentOf(restored)) === (await contentOf(original))) return 1
    throw new Error(`${original} differs from what was restored. Has it changed since the backup?`)
  }
  let files = 0
  for (const name of await readdir(restored, 'buffer')) {
    const within = (folder: Buffer): Buffer => Buffer.concat([folder, Buffer.from(sep), name])
    files += await compare(within(restored), within(original))
  }
  return files
}

/** Prints an audit, and throws unless it names exactly these stores. */
function show({ stores, bytesMoved, requests }: AuditReport, expected: number[]): void {
  console.log(`   ${stores.map(({ column, status }) => `${column}:${status}`).join('  ')}`)
  const [bytes, calls] = [bytesMoved / stores.length, Math.round(requests / stores.length)]
  console.log(`   It moved ${size(bytes)} in ${calls} requests for each store, on average.`)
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

async function story(name: string, vault: Vault, folders: string[], out: string): Promise<void> {
  const backUp = (): Promise<BackupReport> => vault.backup([name], { exclude: [`${SCRATCH}*`] })
  const { snapshot, addedBytes, skipped } = await step('1. Backup', backUp)
  console.log(`   ${snapshot.files} files of ${size(snapshot.size)} take ${size(addedBytes)} before parity.`)
  console.log(`   They are spread over ${STORES} storage servers on this machine, and any 4 restore them.`)
  for (const { path, reason } of skipped) console.log(`   Skipped ${path}: ${reason}`)
  show(await step('2. Quick audit: one sample of everything', () => vault.audit({ quick: true })), [])

  const flipped = await step('3. Damage', () => rot(folders[VICTIM] ?? ''))
  console.log(`   Flipped ${flipped === 1 ? 'one bit' : `${flipped} bits`} on store ${VICTIM}, which does not know.`)
  show(await step('4. Quick audit', () => vault.audit({ quick: true })), [VICTIM])

  const { repaired } = await step('5. Repair', () => vault.repair())
  console.log(`   Rebuilt the bad blocks of store ${repaired.map(({ column }) => column)} from the others.`)
  show(await step('6. Quick audit', () => vault.audit({ quick: true })), [])

  await step('7. Restore', () => vault.restore(snapshot.id, out))
  const equal = await compare(Buffer.from(join(out, name)), Buffer.from(name))
  if (equal !== snapshot.files) throw new Error(`${equal} files were restored, not ${snapshot.files}.`)
  console.log(`   All ${equal} files equal their originals.`)
}

// npm runs scripts in the package's folder, and says in INIT_CWD where it was called.
const [given] = process.argv.slice(2)
const asked = given === undefined ? resolve('node_modules') : resolve(process.env.INIT_CWD ?? '', given)
const path = await realpath(asked).catch(() => '')
if (basename(path) === '') {
  console.error(`${asked} is not a file or a folder that this can use. Usage: npm start [-- FILE_OR_FOLDER]`)
  process.exit(2)
}
console.log(`tallystick on ${path}, with the ${simdLevel()} kernels`)

const root = await mkdtemp(join(tmpdir(), SCRATCH))
const folders = Array.from({ length: STORES }, (_, column) => join(root, `store-${column}`))
const token = randomBytes(32).toString('hex')
process.env.TALLYSTICK_TOKEN = token
const servers = await Promise.all(folders.map((store) => startServer({ store, token, port: 0 })))
try {
  const vault = await Vault.create(join(root, 'vault'), { stores: servers.map(({ url }) => url), parity: 2 })
  process.chdir(dirname(path))
  await story(basename(path), vault, folders, join(root, 'out')).finally(() => vault.close())
} finally {
  await Promise.all(servers.map((server) => server.close()))
  await rm(root, { recursive: true, force: true })
}
