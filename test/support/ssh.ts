import { chmodSync, readFileSync, writeFileSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { onTestFinished, vi } from 'vitest'
import { BIN } from './cli.js'
import { scratch } from './scratch.js'

/** The option that makes a location run the built command. */
export const REMOTE = `remote-command=${process.execPath} ${BIN}`

/** Puts an `ssh` on PATH that runs `script`, or else its last argument here. `runs` gives each run's id and arguments. */
export function fakeSsh(script = 'exec sh -c "exec $last"') {
  const folder = scratch()
  const [program, log] = [join(folder, 'ssh'), join(folder, 'log')]
  writeFileSync(log, '')
  writeFileSync(program, `#!/bin/sh\necho "$$ $*" >> '${log}'\nfor last; do :; done\n${script}\n`)
  chmodSync(program, 0o755)
  vi.stubEnv('PATH', folder + delimiter + process.env.PATH)
  onTestFinished(() => vi.unstubAllEnvs())
  const lines = () => readFileSync(log, 'utf8').split('\n').slice(0, -1)
  return { runs: () => lines().map((line) => ({ pid: Number.parseInt(line, 10), args: line.replace(/^\d+ /, '') })) }
}

export function isRunning(pid) {
  try {
    return process.kill(pid, 0)
  } catch {
    return false
  }
}
