import { vi } from 'vitest'

/** Retries a check until it passes. Vitest's own limit of one second would make a test depend on the machine's speed. */
export function eventually(check) {
  return vi.waitFor(check, { timeout: 60_000, interval: 10 })
}
