import { spawnSync } from 'node:child_process'
import { Bench } from 'tinybench'

export interface Settings {
  /** Smaller inputs and fewer rounds, to show that the suite works. */
  readonly quick: boolean
  /** Whether the case of this name passes `--only`. */
  readonly wants: (name: string) => boolean
}

export interface Chart {
  /** The file's name, without `.svg`. */
  readonly name: string
  readonly svg: string
}

export interface Section {
  readonly title: string
  readonly note?: string
  readonly columns?: readonly string[]
  readonly rows?: readonly (readonly string[])[]
  readonly charts?: readonly Chart[]
}

export interface Suite {
  run(settings: Settings): Promise<Section[]>
}

/** Work to time in this process. `before` and `after` surround each call, and are not timed. */
export interface Timed {
  readonly name: string
  readonly run: () => unknown
  readonly before?: () => unknown
  readonly after?: () => unknown
}

/** Work that times itself, as another process does: `measure` gives milliseconds for one call. */
export interface SelfTimed {
  readonly name: string
  readonly measure: (turnMs: number) => Promise<number>
}

export type Contestant = Timed | SelfTimed

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b)
  const middle = (sorted.length - 1) / 2
  return ((sorted[Math.floor(middle)] ?? Number.NaN) + (sorted[Math.ceil(middle)] ?? Number.NaN)) / 2
}

export function geometricMean(values: readonly number[]): number {
  return Math.exp(values.reduce((sum, value) => sum + Math.log(value), 0) / values.length)
}

/** The median milliseconds of a call, over at least one call and about `turnMs`. */
export async function time({ name, run, before, after }: Timed, turnMs: number): Promise<number> {
  const bench = new Bench({ time: turnMs, iterations: 1, warmup: false, throws: true })
  // Unless told, tinybench calls the function once more to learn whether it is asynchronous.
  bench.add(name, run, {
    async: true,
    beforeEach: before && (async () => void (await before())),
    afterEach: after && (async () => void (await after())),
  })
  const [task] = await bench.run()
  if (task?.result.state !== 'completed') throw new Error(`${name} did not finish.`)
  return task.result.latency.p50
}

interface Turns {
  readonly rounds?: number
  readonly turnMs?: number
}

/**
 * Gives each contestant a turn in each round, with a different one going first, so that all meet the same noise.
 * A turn is one call, or as many as fit in `turnMs`. Returns each one's milliseconds for a call in each round.
 */
export async function takeTurns(
  contestants: readonly Contestant[],
  { rounds = 5, turnMs = 0 }: Turns = {},
): Promise<number[][]> {
  const entries = contestants.map((contestant) => ({ contestant, samples: [] as number[] }))
  for (let round = 0; round < rounds; round++) {
    const first = round % entries.length
    for (const { contestant, samples } of [...entries.slice(first), ...entries.slice(0, first)]) {
      samples.push(await ('measure' in contestant ? contestant.measure(turnMs) : time(contestant, turnMs)))
    }
  }
  return entries.map(({ samples }) => samples)
}

/** The median of each contestant's turns, in the order given. */
export async function alternate(contestants: readonly Contestant[], turns?: Turns): Promise<number[]> {
  return (await takeTurns(contestants, turns)).map(median)
}

/** Says that a peer is left out, and why. */
export function notice(peer: string, reason: string): Section {
  progress(`Skipping ${peer}: ${reason}`)
  return { title: `Skipped: ${peer}`, note: reason }
}

/** A warning if the first version number in `said` is below the one that the benchmark was written for. */
export function warningIfOlder(peer: string, said: string, writtenFor: string): Section[] {
  const found = /\d+(\.\d+)+/.exec(said)?.[0] ?? 'of an unknown version'
  if (/^\d/.test(found) && found.localeCompare(writtenFor, 'en', { numeric: true }) >= 0) return []
  const note = `${peer} is ${found}, and this benchmark was written for ${writtenFor}. An older peer may flatter us.`
  progress(`Warning: ${note}`)
  return [{ title: `Warning: an old ${peer}`, note }]
}

/** A line for whoever is waiting. It is not part of the report. */
export function progress(text: string): void {
  console.error(text)
}

/** The first line that a command prints, or undefined if it is absent or fails. */
export function versionOf(command: string, ...args: string[]): string | undefined {
  const { status, stdout } = spawnSync(command, args, { encoding: 'utf8' })
  return status === 0 ? stdout.trim().split('\n')[0] : undefined
}

/** Three significant digits, or the whole number if it has more. */
export function figure(value: number): string {
  return Math.abs(value) >= 100 ? Math.round(value).toLocaleString('en-US') : value.toPrecision(3)
}

export function ratio(value: number): string {
  return `${value >= 10 ? figure(value) : value.toFixed(2)}×`
}

export function gigabytesPerSecond(bytes: number, ms: number): number {
  return bytes / ms / 1e6
}
