import { randomBytes } from 'node:crypto'
import { readdirSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { uptime } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { TallystickError } from '../../common/errors.js'
import { hasEnded, processName } from '../../common/process.js'
import { quote } from '../../common/text.js'

const CLAIM = /^\.creating-([0-9a-f]+-\d+)-[0-9a-f]+$/
/** A claim from another machine is taken for dead at this age. */
const ABANDONED_MS = 3_600_000
/** And at this age if nobody has renewed it since this machine started, since the restart may have ended its holder. */
const BEFORE_BOOT_MS = 60_000
const RENEWAL_MS = 10_000
const MAX_WAIT_MS = 120_000

function hasLapsed(renewedAt: number): boolean {
  const ageMs = Date.now() - renewedAt
  return ageMs >= ABANDONED_MS || ageMs >= Math.max(BEFORE_BOOT_MS, uptime() * 1000)
}

function renew(claim: string): void {
  try {
    writeFileSync(claim, '.', { flag: 'r+' })
  } catch {
    // The next renewal may work.
  }
}

function hasRival(folder: string, own: string): boolean {
  return readdirSync(folder).some((name) => {
    const holder = CLAIM.exec(name)?.[1]
    if (holder === undefined || name === own) return false
    const renewedAt = statSync(join(folder, name), { throwIfNoEntry: false })?.mtimeMs ?? 0
    if (!hasEnded(holder) && !hasLapsed(renewedAt)) return true
    rmSync(join(folder, name), { force: true })
    return false
  })
}

/**
 * Runs `work` while no other process creates a vault in the folder, which has no catalog to hold a lease yet. Each makes
 * its claim before it looks for others, so of two at least one sees the other, and steps back.
 */
export async function inFolderTurn(folder: string, work: () => Promise<void>): Promise<void> {
  const own = `.creating-${processName()}-${randomBytes(6).toString('hex')}`
  for (const deadline = Date.now() + MAX_WAIT_MS; ; await sleep(10 + Math.random() * 100)) {
    const renewals = setInterval(renew, RENEWAL_MS, join(folder, own)).unref()
    try {
      writeFileSync(join(folder, own), '')
      if (!hasRival(folder, own)) return await work()
    } finally {
      clearInterval(renewals)
      rmSync(join(folder, own), { force: true })
    }
    if (Date.now() > deadline) break
  }
  throw new TallystickError('CONFLICT', `Another process is creating a vault in ${quote(folder)}.`)
}
