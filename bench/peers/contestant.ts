import { type ChildProcessByStdio, spawn, spawnSync } from 'node:child_process'
import { createInterface } from 'node:readline'
import type { Readable, Writable } from 'node:stream'
import { ignore } from '../../src/common/async.js'

export interface Program {
  readonly name: string
  readonly command: string
  readonly args: readonly string[]
  readonly env?: Readonly<Record<string, string>>
  /** Whether its parity bytes are meant to equal ours. */
  readonly sameCode: boolean
  /** The version that the benchmark expects, for a peer that comes from the machine. */
  readonly writtenFor?: string
}

/** A prefix that keeps every contestant on one core, since each core of a shared host has its own neighbours. */
function pinning(): string[] {
  const core = /(\d+)\s*$/.exec(spawnSync('taskset', ['-cp', `${process.pid}`], { encoding: 'utf8' }).stdout ?? '')?.[1]
  return core === undefined ? [] : ['taskset', '-c', core]
}

const PINNED = pinning()

/**
 * A coder in a process of its own, idle between turns. It prints its version, and then answers each line with a line:
 *
 * - `setup M K BYTES GAP` makes M + K shards, GAP bytes apart in one buffer unless the library wants them otherwise.
 *   The data is the 32-bit little-endian words of x ← 1664525·x + 1013904223 after x = 1. It encodes, clears data shards
 *   0, 2, … 2(K − 1), and reconstructs them. The answer is the CRC-32 of the data, a space, and that of the parity.
 * - `encode MS` and `reconstruct MS` repeat that call for MS milliseconds. The answer is its median time in milliseconds.
 */
export class Coder {
  readonly program: Program
  readonly version: Promise<string>
  readonly #child: ChildProcessByStdio<Writable, Readable, null>
  readonly #lines: AsyncIterator<string>

  constructor(program: Program, onAllCores = false) {
    this.program = program
    const env = { ...process.env, ...program.env }
    const [command = '', ...args] = [...(onAllCores ? [] : PINNED), program.command, ...program.args]
    this.#child = spawn(command, args, { env, stdio: ['pipe', 'pipe', 'inherit'] })
    // A process that dies is reported where its answer is missed.
    this.#child.on('error', ignore).stdin.on('error', ignore)
    this.#lines = createInterface(this.#child.stdout)[Symbol.asyncIterator]()
    this.version = this.#answer()
    this.version.catch(ignore)
  }

  async ask(line: string): Promise<string> {
    await this.version
    this.#child.stdin.write(`${line}\n`)
    return this.#answer()
  }

  close(): void {
    this.#child.stdin.end()
  }

  async #answer(): Promise<string> {
    const { done, value } = await this.#lines.next()
    if (done) throw new Error(`${this.program.name} ended without an answer.`)
    return value
  }
}
