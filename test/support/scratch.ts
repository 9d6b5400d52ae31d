import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'

/** A folder that is removed when the current test ends. */
export function scratch() {
  const path = mkdtempSync(join(tmpdir(), 'tallystick-test-'))
  onTestFinished(() => rmSync(path, { recursive: true, force: true }))
  return path
}
