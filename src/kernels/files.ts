import { addon } from './addon.js'

/** Reads scattered blocks from local files in one job. Blocks that a file does not wholly hold stay zero. */
export async function readBlocks(
  files: readonly { readonly path: string; readonly offsets: readonly number[] }[],
  blockBytes: number,
): Promise<{ sizes: (number | 'missing' | 'unreadable')[]; blocks: Uint8Array }> {
  const offsets = files.flatMap((file) => file.offsets)
  const blocks = new Uint8Array(offsets.length * blockBytes)
  const paths = files.map((file) => file.path)
  const counts = files.map((file) => file.offsets.length)
  const sizes = await addon.readBlocks(paths, counts, offsets, blockBytes, blocks)
  return { sizes: sizes.map((size) => (size >= 0 ? size : size === -1 ? 'missing' : 'unreadable')), blocks }
}
