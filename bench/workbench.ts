import { type SpawnSyncOptions, spawnSync } from 'node:child_process'
import { createCipheriv, randomBytes } from 'node:crypto'
import { closeSync, mkdtempSync, openSync, readdirSync, rmSync, statSync, writeSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'

export const MiB: number = 2 ** 20
export const GiB: number = 2 ** 30
export const BIN: string = fileURLToPath(new URL('../dist/cli/bin.cjs', import.meta.url))

// These slow the start of every Node process alike, which would flatter a ratio to `node -e 0`.
delete process.env.NODE_EXTRA_CA_CERTS
delete process.env.NODE_OPTIONS

/** Runs a command to its end, and gives what it printed. */
export function run(command: string, args: readonly string[], options: SpawnSyncOptions = {}): string {
  const { status, stdout, stderr, error } = spawnSync(command, args, { maxBuffer: GiB, ...options })
  if (status !== 0) throw new Error(`${command} ${args.join(' ')} failed: ${error?.message ?? stderr}`)
  return String(stdout)
}

export function tallystick(vault: string, ...args: string[]): string {
  return run(process.execPath, [BIN, '--vault', vault, ...args])
}

/** Runs the command, and gives the most memory that its process held. */
export function peakBytesOf(vault: string, ...args: string[]): number {
  const probe = `process.on('exit', () => console.log(process.resourceUsage().maxRSS)); require(process.argv[1])`
  return (
    1024 *
    Number(
      run(process.execPath, ['-e', probe, BIN, '--vault', vault, ...args])
        .trim()
        .split('\n')
        .at(-1),
    )
  )
}

/** Runs `work` in a folder under TMPDIR, which is removed afterwards. */
export async function inScratch<T>(work: (root: string) => Promise<T>): Promise<T> {
  const root = mkdtempSync(join(tmpdir(), 'tallystick-bench-'))
  try {
    return await work(root)
  } finally {
    discard(root)
  }
}

/** Removes files, and waits for the disk, so that the next contestant does not pay for this one. */
export function discard(...paths: string[]): void {
  for (const path of paths) rmSync(path, { recursive: true, force: true })
  run('sync', [])
}

/** Reads every file under some paths, since a system may drop from its cache what was not used for a minute. */
export function cache(...paths: string[]): void {
  run('find', [...paths, '-type', 'f', '-exec', 'cat', '{}', '+'], { stdio: 'ignore' })
}

/** Waits until new files are old enough for a backup to trust their times. */
export function settle(): Promise<void> {
  return setTimeout(2100)
}

/** Throws unless a path was restored under `out` with the same names, bytes and links. */
export function compareRestored(path: string, out: string): void {
  run('diff', ['-rq', '--no-dereference', path, join(out, path)])
}

/** A file that neither compresses nor repeats. */
export function writeNoise(path: string, bytes: number): void {
  const stream = createCipheriv('aes-128-ctr', randomBytes(16), Buffer.alloc(16))
  const zeros = Buffer.alloc(Math.min(bytes, 4 * MiB))
  const fd = openSync(path, 'w')
  for (let done = 0; done < bytes; ) done += writeSync(fd, stream.update(zeros.subarray(0, bytes - done)))
  closeSync(fd)
}

/** Makes a vault whose stores are the folders 0, 1, 2… beside it in `root`, and gives its folder. */
export function initVault(root: string, data: number, parity: number): string {
  const vault = join(root, 'vault')
  const stores = Array.from({ length: data + parity }, (_, column) => join(root, String(column)))
  tallystick(vault, 'init', '--parity', String(parity), ...stores)
  return vault
}

/** The sizes of the objects on the stores that `initVault` made. */
export function objectSizes(root: string): number[] {
  return readdirSync(root, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile() && entry.parentPath !== join(root, 'vault'))
    .map((entry) => statSync(join(entry.parentPath, entry.name)).size)
}

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0)
}
