import { createHash, randomBytes } from 'node:crypto'
import { readFileSync, readlinkSync } from 'node:fs'
import { hostname, networkInterfaces } from 'node:os'
import { codeOf } from './errors.js'

let space: string | undefined
let instance: string | undefined

/** What tells this machine's process ids from those of another with the same host name. Empty if nothing does. */
function marksOfMachine(): string[] {
  try {
    if (process.platform === 'linux') {
      // The boot id tells kernels apart, and the namespace containers. The host's namespace has one number everywhere.
      const bootId = readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim()
      return bootId === '' ? [] : [bootId, readlinkSync('/proc/self/ns/pid')]
    }
    // Node gives no boot id elsewhere. The hardware addresses may change, which only makes a process look foreign.
    const addresses = Object.values(networkInterfaces()).flatMap((entries = []) => entries.map(({ mac }) => mac))
    return [...new Set(addresses)].filter((mac) => mac !== '00:00:00:00:00:00').sort()
  } catch {
    return []
  }
}

/**
 * Names the space in which this process's id has meaning. A process that cannot tell where it runs gets a space of its
 * own. A program that makes the name in another way counts as another machine, and counts this one so too.
 */
function pidSpace(): string {
  if (space !== undefined) return space
  const marks = marksOfMachine()
  const identity = marks.length > 0 ? [hostname(), ...marks] : [instanceName()]
  space = createHash('sha256').update(identity.join('\n')).digest('hex').slice(0, 12)
  return space
}

/** This process's name, as `hasEnded` reads it. Every version must know it in a file's name: hex, a hyphen, digits. */
export function processName(): string {
  return `${pidSpace()}-${process.pid}`
}

/** Tells this copy of the library from others in the process, as in worker threads. */
export function instanceName(): string {
  instance ??= randomBytes(8).toString('hex')
  return instance
}

/**
 * True if the named process ran on this machine and is gone. One on another machine, or from before a reboot, is never
 * known to be, so whatever a process leaves under its name must also lapse with time.
 */
export function hasEnded(name: string): boolean {
  const [where, pid] = name.split('-')
  if (where !== pidSpace()) return false
  try {
    process.kill(Number(pid), 0)
    // A killed process keeps its id until its parent collects it.
    return process.platform === 'linux' && /\) Z [^)]*$/.test(readFileSync(`/proc/${pid}/stat`, 'latin1'))
  } catch (error) {
    return codeOf(error) === 'ESRCH'
  }
}
