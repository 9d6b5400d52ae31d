import { setMaxListeners } from 'node:events'
import { createRequire } from 'node:module'
import { homedir } from 'node:os'
import { join } from 'node:path'
import type * as CliProgress from 'cli-progress'
import type { Command } from 'commander'
import type { CallOptions, Progress } from '../common/async.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { LocalTrouble, localTroubleIn } from '../common/local-trouble.js'
import { printable } from '../common/text.js'
import type { OpenOptions, SlowStore } from '../index.js'
import { Vault } from '../vault/vault.js'
import { exitIfLingering, exitNow } from './exit.js'
import { restrainHeap } from './heap.js'
import { jsonPieces } from './long-json.js'
import { Passphrases } from './passphrases.js'
import { formatSize } from './sizes.js'

export const EXIT = { fine: 0, failure: 1, usage: 2, damage: 3, lost: 4, skipped: 5, interrupted: 130 } as const

/** Quick commands finish without a flash of progress bar. */
const BAR_DELAY_MS = 400

interface GlobalOptions {
  readonly vault?: string
  readonly json?: boolean
  readonly timeout?: number
  readonly passphraseFile?: string
}

function defaultVault(): string {
  const { env, platform } = process
  if (platform === 'win32') return join(env.LOCALAPPDATA || join(homedir(), 'AppData', 'Local'), 'tallystick')
  if (platform === 'darwin') return join(homedir(), 'Library', 'Application Support', 'tallystick')
  return join(env.XDG_DATA_HOME || join(homedir(), '.local', 'share'), 'tallystick')
}

/** A word as a POSIX shell needs it, for commands that we suggest. */
function shellWord(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`
}

/** `run` ends quietly on this, since the listener on standard output has said what there is to say. */
function outputClosed(cause: Error): Error {
  return Object.assign(new Error(cause.message, { cause }), { code: 'EPIPE' })
}

/** What one run of a command has: its global options, its signal, and its ways to speak. */
export class Session {
  readonly json: boolean
  readonly folder: string
  readonly timeoutMs: number | undefined
  readonly passphrases: Passphrases
  /** Aborts on SIGINT, on SIGTERM, and when standard output is closed. The reason is 'SIGINT', 'SIGTERM' or 'EPIPE'. */
  readonly signal: AbortSignal
  readonly showsProgress: boolean = process.stderr.isTTY === true
  /** Set by commands that restore data, for which too few stores means that it cannot be restored. */
  restoring = false
  readonly #vaultOption: string | undefined
  #bar: CliProgress.SingleBar | undefined

  constructor(options: GlobalOptions, signal: AbortSignal) {
    this.json = options.json === true
    this.#vaultOption = options.vault
    this.folder = options.vault ?? (process.env.TALLYSTICK_VAULT || defaultVault())
    this.timeoutMs = options.timeout
    this.passphrases = new Passphrases(options.passphraseFile)
    this.signal = signal
  }

  /** The options that tie a long call to this session's signal and progress bar. */
  get call(): CallOptions {
    return { signal: this.signal, onProgress: (progress) => this.progress(progress) }
  }

  /** The options with which this session opens a vault. */
  get opening(): OpenOptions {
    const onSlowStore = ({ location, bytesPerSecond, usualBytesPerSecond }: SlowStore): void =>
      this.warn(
        `${location} takes ${formatSize(bytesPerSecond)} a second, and most other stores ` +
          `${formatSize(usualBytesPerSecond)}. Every write waits for it.`,
      )
    return { timeoutMs: this.timeoutMs, onSlowStore }
  }

  open(folder: string): Promise<Vault> {
    return this.passphrases.unlocking(folder, (passphrase) => Vault.open(folder, { ...this.opening, passphrase }))
  }

  async withVault<T>(work: (vault: Vault) => Promise<T>, opened?: Vault): Promise<T> {
    const vault = opened ?? (await this.open(this.folder))
    try {
      return await work(vault)
    } finally {
      await vault.close()
    }
  }

  /** Prints the outcome: `value` as one line of JSON, or else the lines for people. Both are safe for a terminal. */
  print(value: object, lines: () => readonly string[]): void {
    this.endProgress()
    const text = this.json ? [JSON.stringify(value)] : lines()
    if (text.length > 0) process.stdout.write(`${text.map(printable).join('\n')}\n`)
  }

  /** `print` for an outcome whose lists may be long. It is written in pieces, as fast as they are taken. */
  async printLong(value: object, lines: () => readonly string[]): Promise<void> {
    if (!this.json) return this.print(value, lines)
    this.endProgress()
    // The work is done, so an interruption that comes now must not cut its report short.
    for (const piece of jsonPieces(value)) await this.write(piece)
  }

  /** Writes to standard output, and waits until that has taken it. If it fails, the session is aborted. */
  write(piece: string | Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => {
      process.stdout.write(piece, (error) => (error ? reject(outputClosed(error)) : resolve()))
    })
  }

  /** A line on standard error. */
  note(text: string): void {
    this.endProgress()
    process.stderr.write(`${printable(text)}\n`)
  }

  warn(text: string): void {
    this.note(`warning: ${text}`)
  }

  /** A command to suggest, on the same vault. */
  command(...words: string[]): string {
    const vault = this.#vaultOption === undefined ? [] : ['--vault', this.#vaultOption]
    return ['tallystick', ...vault, ...words].map(shellWord).join(' ')
  }

  /** The library's messages suggest commands, and cannot know that they need `--vault` to reach this vault. */
  noteError(message: string): void {
    this.note(`error: ${message}`)
    if (this.#vaultOption === undefined || !message.includes('"tallystick ')) return
    this.note(`Keep --vault ${shellWord(this.#vaultOption)} when you run that.`)
  }

  progress({ done, total, unit }: Progress): void {
    if (!this.showsProgress || process.uptime() * 1000 < BAR_DELAY_MS) return
    // A backup learns its total only after a while.
    if (total !== undefined && this.#bar?.getTotal() === 0) this.endProgress()
    if (!this.#bar) {
      const { SingleBar, Presets }: typeof CliProgress = createRequire(import.meta.url)('cli-progress')
      const format = total === undefined ? '{amount}' : '{bar} {percentage}% {amount}, {eta_formatted} left'
      this.#bar = new SingleBar(
        { format, clearOnComplete: true, linewrap: true, barsize: 30, etaBuffer: 300 },
        Presets.shades_classic,
      )
      this.#bar.start(total ?? 0, done, { amount: '' })
    }
    const amounts = [done, total].flatMap((n) => (n === undefined ? [] : unit === 'bytes' ? formatSize(n) : String(n)))
    this.#bar.update(done, { amount: amounts.join(' of ') + (unit === 'files' ? ' files' : '') })
  }

  endProgress(): void {
    this.#bar?.stop()
    this.#bar = undefined
  }

  exitCodeFor(error: unknown): number {
    const code = codeOf(error)
    if (code === 'ABORTED') return EXIT.interrupted
    if (code === 'INVALID_ARGUMENT') return EXIT.usage
    if (code === 'ROLLED_BACK') return EXIT.lost
    return code === 'DATA_LOST' || (this.restoring && code === 'TOO_FEW_STORES') ? EXIT.lost : EXIT.failure
  }
}

/** An error as `--json` gives it. */
export function errorJson(error: unknown): { code: string; message: string } {
  const code = error instanceof TallystickError ? error.code : codeOf(error) === undefined ? 'INTERNAL' : 'IO'
  const cause = code === 'IO' && error instanceof TallystickError ? error.cause : error
  const advice = cause instanceof LocalTrouble ? undefined : localTroubleIn(cause)?.message
  return { code, message: advice ? `${messageOf(error)} ${advice}` : messageOf(error) }
}

export function usageError(message: string): TallystickError {
  return new TallystickError('INVALID_ARGUMENT', message)
}

async function run(options: GlobalOptions, work: (session: Session) => Promise<number>): Promise<number> {
  restrainHeap()
  const stop = new AbortController()
  setMaxListeners(0, stop.signal)
  const session = new Session(options, stop.signal)
  for (const name of ['SIGINT', 'SIGTERM']) {
    process.on(name, () => (stop.signal.aborted ? exitNow(EXIT.interrupted) : stop.abort(name)))
  }
  process.stdout.on('error', (error) => {
    if (codeOf(error) !== 'EPIPE') session.note(`error: Standard output cannot be written: ${error.message}.`)
    process.exitCode = EXIT.failure
    stop.abort('EPIPE')
  })
  try {
    return await work(session)
  } catch (error) {
    if (stop.signal.reason === 'EPIPE' || codeOf(error) === 'EPIPE') return EXIT.failure
    const json = errorJson(error)
    session.noteError(json.message)
    if (json.code === 'INTERNAL' && error instanceof Error) console.error(error.stack)
    session.print({ ok: false, error: json }, () => [])
    return session.exitCodeFor(error)
  } finally {
    session.endProgress()
  }
}

/** Runs a command to its end. `work` gives the exit code. */
export async function runCommand(options: GlobalOptions, work: (session: Session) => Promise<number>): Promise<void> {
  const code = await run(options, work)
  process.exitCode ||= code
  exitIfLingering()
}

/** A Commander action. The handler gets the session, then the arguments and options, and gives the exit code. */
export function action<Args extends unknown[]>(
  handler: (session: Session, ...args: Args) => Promise<number>,
): (this: Command, ...args: unknown[]) => Promise<void> {
  return function (...args) {
    return runCommand(this.optsWithGlobals<GlobalOptions>(), (session) => handler(session, ...(args as Args)))
  }
}
