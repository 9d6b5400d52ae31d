import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { onTestFinished } from 'vitest'

export const BIN = fileURLToPath(new URL('../../dist/cli/bin.cjs', import.meta.url))

/** Starts the built command. `done` resolves when it has ended; it is killed if the test ends first. */
export function start(args, { cwd, env, input, program = [process.execPath, BIN] } = {}) {
  const child = spawn(program[0], [...program.slice(1), ...args.map(String)], { cwd, env: { ...process.env, ...env } })
  onTestFinished(() => void child.kill('SIGKILL'))
  const out = []
  const err = []
  child.stdout.on('data', (chunk) => out.push(chunk))
  child.stderr.on('data', (chunk) => err.push(chunk))
  child.stdin.on('error', () => {})
  if (input !== 'open') child.stdin.end(input)
  const done = once(child, 'close').then(([code, signal]) => {
    const bytes = Buffer.concat(out)
    const stdout = bytes.toString()
    return {
      code,
      signal,
      bytes,
      stdout,
      stderr: Buffer.concat(err).toString(),
      get json() {
        return JSON.parse(stdout)
      },
    }
  })
  return { child, done, stdout: () => Buffer.concat(out).toString() }
}

/** A function that runs the command in `cwd`, on the vault `cwd/vault`. A last argument that is bytes is its input. */
export function commandIn(cwd) {
  return (...args) => {
    const input = args.at(-1) instanceof Uint8Array ? args.pop() : undefined
    return start(args, { cwd, env: { TALLYSTICK_VAULT: 'vault' }, input }).done
  }
}

export const NOBODY = 65534

/** Runs the command as another user, who may still read the checkout and Node wherever root keeps them. */
export function asNobody(cwd, ...args) {
  const user = [`--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups']
  const reading = ['--inh-caps=+dac_read_search', '--ambient-caps=+dac_read_search']
  return spawnSync('setpriv', [...user, ...reading, process.execPath, BIN, ...args], { cwd, encoding: 'utf8' })
}
