import { getSystemErrorName } from 'node:util'
import { messageOf } from '../common/errors.js'
import { unlessNoFolderSync } from '../common/files.js'
import { addon } from './addon.js'

type Size = number | 'missing' | 'unreadable'

/** Room for the blocks of most challenges. Fresh memory would cost more in page faults than the reads themselves. */
const SPARE_BYTES = 600 * 4096
const MAX_SPARES = 32
const spares: WeakRef<ArrayBufferLike>[] = []

function take(bytes: number): Uint8Array {
  if (bytes > SPARE_BYTES || bytes < SPARE_BYTES / 4) return new Uint8Array(bytes)
  return new Uint8Array(spares.pop()?.deref() ?? new ArrayBuffer(SPARE_BYTES), 0, bytes)
}

/** Offers the blocks from `readBlocks`, which nothing may use afterwards, to its next call. */
function release({ buffer }: Uint8Array): void {
  if (buffer.byteLength === SPARE_BYTES && spares.length < MAX_SPARES) spares.push(new WeakRef(buffer))
}

function sizeOf(path: string | undefined, result: number): Size {
  if (result === -3) throw Object.assign(new Error(`Permission to read ${path} is denied`), { code: 'EACCES', path })
  return result >= 0 ? result : result === -1 ? 'missing' : 'unreadable'
}

/** Gives the addon's error the code that Node's own would have. */
function withSystemCode(error: unknown): never {
  const number = process.platform === 'win32' ? undefined : /\(os error (\d+)\)$/.exec(messageOf(error))?.[1]
  throw number ? Object.assign(new Error(messageOf(error)), { code: getSystemErrorName(-Number(number)) }) : error
}

/** Fills `into` from `offset`, as far as the file goes. As with `fs.read`, `into` must stay attached meanwhile. */
export async function readRange(path: string, offset: number, into: Uint8Array): Promise<Size> {
  return sizeOf(path, await addon.readRange(path, offset, into).catch(withSystemCode))
}

/** Reads scattered blocks from local files in one job. Blocks that a file does not wholly hold are zeros. */
export async function readBlocks(
  files: readonly { readonly path: string; readonly offsets: readonly number[] }[],
  blockBytes: number,
): Promise<{ sizes: Size[]; blocks: Uint8Array; release: () => void }> {
  const offsets = files.flatMap((file) => file.offsets)
  const blocks = take(offsets.length * blockBytes)
  const paths = files.map((file) => file.path)
  const counts = files.map((file) => file.offsets.length)
  const results = await addon.readBlocks(paths, counts, offsets, blockBytes, blocks).catch(withSystemCode)
  return { sizes: results.map((result, index) => sizeOf(paths[index], result)), blocks, release: () => release(blocks) }
}

/** Creates, fills and syncs a new file in one job. As with `fs.write`, `data` must stay attached meanwhile. */
export function createSynced(path: string, data: Uint8Array): Promise<void> {
  return addon
    .createSynced(path, data)
    .catch(withSystemCode)
    .catch((error) => Promise.reject(Object.assign(error, { path })))
}

/** `syncFolder` in one job. */
export function syncFolderAtOnce(path: string): Promise<void> {
  return addon.syncFolder(path).catch(withSystemCode).catch(unlessNoFolderSync)
}
