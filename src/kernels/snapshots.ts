import type * as Addon from '../../index.js'
import { addon } from './addon.js'

export type ChunkStore = Addon.ChunkStore
export type SnapshotRequest = Addon.SnapshotRequest
export type SnapshotItem = Addon.SnapshotItem
export type BackupSource = Addon.BackupSource

/** Walks, chunks, compresses and restores on threads of its own, which call `onRequest` when they need packs or have some. */
export function createChunkStore(
  keys: { readonly ids: Uint8Array; readonly cuts: Uint8Array },
  packBytes: number,
  threads: number,
  onRequest: (request: SnapshotRequest) => void,
): ChunkStore {
  return new addon.ChunkStore(keys.ids, keys.cuts, packBytes, threads, onRequest)
}
