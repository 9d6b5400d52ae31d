import { TallystickError } from '../common/errors.js'
import { addon } from './addon.js'

type Size = number | 'missing' | 'unreadable'

function sizeOf(path: string | undefined, result: number): Size {
  if (result === -3) throw new TallystickError('STORE_DENIED', `Permission to read ${path} is denied.`)
  return result >= 0 ? result : result === -1 ? 'missing' : 'unreadable'
}

/** Fills `into` from `offset`, as far as the file goes. As with `fs.read`, `into` must stay attached meanwhile. */
export async function readRange(path: string, offset: number, into: Uint8Array): Promise<Size> {
  return sizeOf(path, await addon.readRange(path, offset, into))
}

/** Reads scattered blocks from local files in one job. Blocks that a file does not wholly hold stay zero. */
export async function readBlocks(
  files: readonly { readonly path: string; readonly offsets: readonly number[] }[],
  blockBytes: number,
): Promise<{ sizes: Size[]; blocks: Uint8Array }> {
  const offsets = files.flatMap((file) => file.offsets)
  const blocks = new Uint8Array(offsets.length * blockBytes)
  const paths = files.map((file) => file.path)
  const counts = files.map((file) => file.offsets.length)
  const results = await addon.readBlocks(paths, counts, offsets, blockBytes, blocks)
  return { sizes: results.map((result, index) => sizeOf(paths[index], result)), blocks }
}
