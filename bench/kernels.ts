import { spawnSync } from 'node:child_process'
import { barChart } from './chart.js'
import {
  alternate,
  figure,
  geometricMean,
  gigabytesPerSecond,
  median,
  progress,
  ratio,
  type Section,
  type Settings,
  warningIfOlder,
} from './harness.js'
import { Coder, type Program } from './peers/contestant.js'
import { buildPeers, tallystick } from './peers/programs.js'

const SHAPES = [
  [4, 2],
  [10, 4],
  [17, 3],
] as const
const SIZES = [
  ['64KiB', 2 ** 16],
  ['1MiB', 2 ** 20],
  ['16MiB', 2 ** 24],
] as const
const OPERATIONS = ['encode', 'reconstruct'] as const
const LEVELS = ['avx512-gfni', 'avx2-gfni', 'avx512', 'avx2', 'ssse3', 'neon', 'scalar']

interface Race {
  /** The word that picks it in `--only`. */
  readonly name: string
  readonly title: string
  readonly note: string
  /** Ours first. */
  readonly programs: readonly Program[]
  readonly gapBytes: number
  /** Whether the contestants may use every core, which is worth their while only on the larger shards. */
  readonly onAllCores?: boolean
}

interface Result {
  readonly operation: string
  readonly label: string
  /** GB/s, in the order of the programs. */
  readonly rates: readonly number[]
}

/**
 * Short turns, many times over: a neighbour on the same core comes and goes within a second. Shards that fit the second
 * cache are made afresh several times, since the pages that a process happens to get change its speed by a quarter.
 */
function pace(quick: boolean, shardBytes: number): { setUps: number; rounds: number; turnMs: number } {
  if (shardBytes > 2 ** 20) return { setUps: 1, rounds: quick ? 3 : 11, turnMs: 0 }
  if (shardBytes > 2 ** 16) return { setUps: 1, rounds: quick ? 5 : 25, turnMs: 10 }
  return { setUps: quick ? 1 : 7, rounds: 5, turnMs: 4 }
}

async function setUp(coders: readonly Coder[], line: string): Promise<void> {
  const sums = await Promise.all(coders.map(async (coder) => (await coder.ask(line)).split(' ')))
  for (const [index, { program }] of coders.entries()) {
    const differs = (part: number): boolean => sums[index]?.[part] !== sums[0]?.[part]
    if (differs(0)) throw new Error(`${program.name} and tallystick reconstruct different data after "${line}".`)
    if (program.sameCode && differs(1))
      throw new Error(`${program.name} and tallystick differ in parity after "${line}".`)
  }
}

const turn = (coder: Coder, operation: string) => ({
  name: coder.program.name,
  measure: async (turnMs: number): Promise<number> => Number(await coder.ask(`${operation} ${turnMs}`)),
})

async function measure(race: Race, coders: readonly Coder[], { quick, wants }: Settings): Promise<Result[]> {
  const results: Result[] = []
  for (const [size, bytes] of SIZES.slice(race.onAllCores ? 1 : 0, quick ? 2 : undefined)) {
    for (const [data, parity] of SHAPES) {
      const label = `${data}+${parity} ${size}`
      const operations = OPERATIONS.filter((operation) => wants(`${race.name} ${operation} ${label}`))
      if (operations.length === 0) continue
      progress(`  ${race.name} ${label}`)
      const { setUps, ...turns } = pace(quick, bytes)
      const samples = new Map(operations.map((operation) => [operation, [] as number[][]]))
      for (let count = 0; count < setUps; count++) {
        await setUp(coders, `setup ${data} ${parity} ${bytes} ${race.gapBytes}`)
        for (const [operation, times] of samples) {
          const contestants = coders.map((coder) => turn(coder, operation))
          times.push(await alternate(contestants, turns))
        }
      }
      for (const [operation, times] of samples) {
        const rateOf = (index: number): number =>
          gigabytesPerSecond(data * bytes, median(times.map((each) => each[index] ?? Number.NaN)))
        results.push({ operation, label, rates: coders.map((_, index) => rateOf(index)) })
      }
    }
  }
  return results.toSorted((a, b) => a.operation.localeCompare(b.operation))
}

function report(race: Race, versions: readonly string[], results: readonly Result[]): Section {
  const names = race.programs.map(({ name }) => name)
  const lead = ({ rates: [ours = 0, ...peers] }: Result): number => ours / Math.max(...peers)
  const leads = results.map(lead)
  const summary = `Against the fastest peer of each row: geometric mean ${ratio(geometricMean(leads))}, lowest ${ratio(Math.min(...leads))}.`
  const charts = OPERATIONS.flatMap((operation) => {
    const own = results.filter((result) => result.operation === operation)
    if (race.name !== 'best' || own.length === 0) return []
    const series = names.map((name, index) => ({ name, values: own.map(({ rates }) => rates[index]) }))
    const labels = own.map(({ label }) => label.replace(' ', '\n'))
    return barChart({
      name: `kernels-${operation}`,
      title: `Reed-Solomon ${operation}, one thread`,
      unit: 'GB/s',
      labels,
      series,
    })
  })
  const alone = names.length === 1
  return {
    title: race.title,
    note: `${race.note} ${names.map((name, index) => `${name} ${versions[index]}`).join('; ')}.${alone ? '' : `\n\n${summary}`}`,
    columns: ['GB/s of data', ...names, 'Against the fastest peer'],
    rows: results.map((row) => [
      `${row.operation} ${row.label}`,
      ...row.rates.map(figure),
      alone ? '–' : ratio(lead(row)),
    ]),
    charts,
  }
}

async function runRace(race: Race, settings: Settings): Promise<Section[]> {
  const coders = race.programs.map((program) => new Coder(program, race.onAllCores))
  try {
    const versions = await Promise.all(coders.map(({ version }) => version))
    const results = await measure(race, coders, settings)
    const warnings = race.programs.flatMap(({ name, writtenFor }, index) =>
      writtenFor ? warningIfOlder(name, versions[index] ?? '', writtenFor) : [],
    )
    return results.length > 0 ? [report(race, versions, results), ...warnings] : []
  } finally {
    for (const coder of coders) coder.close()
  }
}

function hasLevel(level: string): boolean {
  const script = `(await import(${JSON.stringify(import.meta.resolve('tallystick/kernels'))})).simdLevel()`
  const env = { ...process.env, TALLYSTICK_SIMD: level }
  return spawnSync(process.execPath, ['--input-type=module', '-e', script], { env }).status === 0
}

async function levelRow(level: string, quick: boolean): Promise<string[]> {
  const coder = new Coder(tallystick(level))
  try {
    await coder.ask(`setup 10 4 ${2 ** 16} 0`)
    const turns = ['encode', 'fingerprint', 'aggregate'].map((operation) => turn(coder, operation))
    const times = await alternate(turns, { rounds: quick ? 5 : 25, turnMs: 4 })
    const rates = times.map((ms, index) => gigabytesPerSecond(index === 0 ? 10 * 2 ** 16 : 64 * 4096, ms))
    return [level, ...rates.map(figure), ratio((rates[2] ?? 0) / (rates[1] ?? 0))]
  } finally {
    coder.close()
  }
}

async function runLevels(levels: readonly string[], { quick, wants }: Settings): Promise<Section[]> {
  const rows: string[][] = []
  for (const level of levels) if (wants(`levels fingerprint ${level}`)) rows.push(await levelRow(level, quick))
  const columns = ['GB/s', 'encode 10+4', 'fingerprint', 'aggregate', 'aggregate against fingerprint']
  const note = 'From JavaScript, in cache: shards of 64 KiB, and 64 blocks of 4 KiB.'
  return rows.length > 0 ? [{ title: 'Each level of this CPU', note, columns, rows }] : []
}

async function runCalls({ wants }: Settings): Promise<Section[]> {
  if (!wants('calls')) return []
  const coder = new Coder(tallystick())
  try {
    await coder.ask('setup 4 2 128 0')
    const turns = OPERATIONS.map((operation) => turn(coder, operation))
    const times = await alternate(turns, { rounds: 25, turnMs: 10 })
    const note = 'A 4+2 code on shards of 128 bytes, where nearly all of the time is the way from JavaScript to Rust.'
    const rows = [['µs', ...times.map((ms) => figure(1000 * ms))]]
    return [{ title: 'The cost of a call', note, columns: ['', ...OPERATIONS], rows }]
  } finally {
    coder.close()
  }
}

export async function run(settings: Settings): Promise<Section[]> {
  const { peers, notices } = buildPeers()
  const levels = LEVELS.filter(hasLevel)
  const races: Race[] = [
    {
      name: 'best',
      title: 'Reed-Solomon, everyone at their best level',
      note:
        'One thread; ours is called from JavaScript. Shards lie end to end, as when a file is split (the Rust crates get a vector each). ' +
        'Reconstruction rebuilds k data shards. The contestants took turns, and agreed on the data and, where the code is the same, the parity.',
      programs: [tallystick(), ...peers],
      gapBytes: 0,
    },
    {
      name: 'avx2',
      title: 'Reed-Solomon, everyone held to AVX2',
      note: 'As above, without AVX-512 and GFNI. The peers that have neither stay as they were.',
      programs: [tallystick('avx2'), ...peers.map((peer) => ({ ...peer, args: peer.avx2Args ?? peer.args }))],
      gapBytes: 0,
    },
    {
      name: 'cores',
      title: 'Reed-Solomon, on all cores',
      note: 'Ours through `encodeAsync` and `reconstructAsync`, and klauspost with the goroutines that it chooses for the size.',
      programs: [
        { ...tallystick(), args: [...tallystick().args, 'cores'] },
        ...peers.flatMap((peer) => (peer.allCoresArgs ? { ...peer, args: peer.allCoresArgs } : [])),
      ],
      gapBytes: 0,
      onAllCores: true,
    },
    {
      name: 'staggered',
      title: 'Reed-Solomon, on staggered shards',
      note: 'A gap of 320 bytes keeps the shards out of one set of the cache, which favours kernels that read all at once.',
      programs: [tallystick(), ...peers.filter(({ anyLayout }) => anyLayout)],
      gapBytes: 320,
    },
  ]
  const sections: Section[] = []
  for (const race of races) {
    if (race.name !== 'avx2' || levels.includes('avx2')) sections.push(...(await runRace(race, settings)))
  }
  return [...sections, ...(await runLevels(levels, settings)), ...(await runCalls(settings)), ...notices]
}
