import { createHash, randomBytes } from 'node:crypto'
import { readFileSync, readlinkSync } from 'node:fs'
import { hostname } from 'node:os'
import { codeOf } from './errors.js'

let space: string | undefined
let instance: string | undefined

/** Names the space in which this process's id has meaning: the host and, on Linux, the pid namespace. */
function pidSpace(): string {
  if (space !== undefined) return space
  const hash = createHash('sha256').update(hostname())
  try {
    hash.update(readlinkSync('/proc/self/ns/pid'))
  } catch {
    // Other systems have one space for each host.
  }
  space = hash.digest('hex').slice(0, 12)
  return space
}

/** This process's name, as `hasEnded` reads it. */
export function processName(): string {
  return `${pidSpace()}-${process.pid}`
}

/** Tells this copy of the library from others in the process, as in worker threads. */
export function instanceName(): string {
  instance ??= randomBytes(8).toString('hex')
  return instance
}

/** True if the named process ran on this machine and is gone. One on another machine is never known to be. */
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
