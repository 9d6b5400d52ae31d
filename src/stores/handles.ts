import { openFilesLimit } from '../kernels/process.js'

/** For Node itself, the catalog and the files that are being stored or restored. */
const OTHER_HANDLES = 40
const USUAL_STORES = 16

let share: number | undefined

/** How many files or connections one store may hold open, if it would like `wanted`. */
export function handlesForStore(wanted: number): number {
  share ??= Math.max(1, Math.floor((openFilesLimit() - OTHER_HANDLES) / USUAL_STORES))
  return Math.min(wanted, share)
}
