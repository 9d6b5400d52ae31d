import { onTestFinished, vi } from 'vitest'

export const DAY_MS = 86_400_000

/** Lets a test move the clock of this process, and so of its servers. `later` gives a time between before and after. */
export function movableClock() {
  const real = Date.now.bind(Date)
  let aheadMs = 0
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => real() + aheadMs)
  onTestFinished(() => spy.mockRestore())
  return (ms = 1000) => {
    aheadMs += ms
    return Date.now() - Math.floor(ms / 2)
  }
}
