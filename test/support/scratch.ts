import { mkdtempSync, rmSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'

/** Windows removes no file that is open, and a process that was just killed keeps its files for a moment. */
async function remove(path) {
  if (process.platform !== 'win32') return rmSync(path, { recursive: true, force: true })
  // What a later clean-up of the same test still holds stays in the temporary folder, which is no fault of the product.
  await rm(path, { recursive: true, force: true, maxRetries: 3 }).catch((error) => {
    if (!['EBUSY', 'EPERM', 'ENOTEMPTY'].includes(error.code)) throw error
  })
}

/** A folder that is removed when the current test ends. */
export function scratch() {
  const path = mkdtempSync(join(tmpdir(), 'tallystick-test-'))
  onTestFinished(() => remove(path))
  return path
}
