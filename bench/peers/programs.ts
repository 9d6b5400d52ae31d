import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { notice, type Section } from '../harness.js'
import type { Program } from './contestant.js'

export interface Peer extends Program {
  /** The arguments that hold it to AVX2, if it has anything wider. */
  readonly avx2Args?: readonly string[]
  /** The arguments that let it use every core, if it can. */
  readonly allCoresArgs?: readonly string[]
  /** Whether it takes shards wherever they lie, and so can be given a gap between them. */
  readonly anyLayout?: boolean
}

const here = (...parts: string[]): string => join(fileURLToPath(new URL('.', import.meta.url)), ...parts)
const executable = (...parts: string[]): string => here(...parts) + (process.platform === 'win32' ? '.exe' : '')
const javascript = (library: string): Pick<Program, 'command' | 'args'> => ({
  command: process.execPath,
  args: ['--import', import.meta.resolve('tsx'), here('javascript.ts'), library],
})

export function tallystick(level?: string): Program {
  return {
    name: 'tallystick',
    ...javascript('tallystick'),
    env: level ? { TALLYSTICK_SIMD: level } : {},
    sameCode: true,
  }
}

/** Runs a build step in a peer's folder, and gives the reason if it fails. */
function attempt(folder: string, needs: string, command: string, ...args: string[]): string | undefined {
  const { status, stderr } = spawnSync(command, args, { cwd: here(folder), encoding: 'utf8' })
  if (status === 0) return undefined
  const detail = stderr?.split('\n').find((line) => /error/i.test(line)) ?? stderr?.split('\n')[0]
  return `It needs ${needs}. \`${command}\` ${detail === undefined ? 'is not on PATH.' : `failed: ${detail}`}`
}

function installRonomon(): string | undefined {
  if (existsSync(here('ronomon/node_modules/@ronomon/reed-solomon/binding.node'))) return undefined
  const prefix = dirname(dirname(process.execPath))
  // Node's own headers spare node-gyp a download.
  if (existsSync(join(prefix, 'include/node/node_api.h'))) process.env.npm_config_nodedir = prefix
  const args = ['install', '--prefix', '.', '--no-package-lock', '--no-audit', '--no-fund']
  return attempt('ronomon', 'Python and a C compiler', 'npm', ...args)
}

/** Builds every peer that this machine can, each in its own folder. */
export function buildPeers(): { peers: Peer[]; notices: Section[] } {
  mkdirSync(here('build'), { recursive: true })
  const [go, c, rust] = [executable('build/klauspost'), executable('build/isal'), executable('build/release/peers')]
  const cargo = attempt(
    'rust',
    'Rust and a C compiler',
    'cargo',
    'build',
    '--release',
    '--locked',
    '--target-dir',
    '../build',
  )
  const tunable = { args: [], avx2Args: ['avx2'], sameCode: true, anyLayout: true }
  const all: [Peer, failure: string | undefined][] = [
    [
      { name: 'klauspost', command: go, ...tunable, allCoresArgs: ['cores'] },
      attempt('klauspost', 'Go', 'go', 'build', '-buildvcs=false', '-o', go),
    ],
    [
      { name: 'ISA-L', command: c, ...tunable, writtenFor: '2.32' },
      attempt('isal', 'libisal-dev', 'cc', '-O2', '-o', c, 'main.c', '-lisal'),
    ],
    [{ name: 'reed-solomon-erasure', command: rust, args: ['reed-solomon-erasure'], sameCode: true }, cargo],
    [{ name: 'reed-solomon-simd', command: rust, args: ['reed-solomon-simd'], sameCode: false }, cargo],
    [{ name: '@ronomon/reed-solomon', ...javascript('ronomon'), sameCode: false }, installRonomon()],
  ]
  return {
    peers: all.flatMap(([peer, failure]) => (failure ? [] : peer)),
    notices: all.flatMap(([peer, failure]) => (failure ? notice(peer.name, failure) : [])),
  }
}
