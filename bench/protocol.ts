import { randomFillSync } from 'node:crypto'
import { setImmediate } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { type DisperseOptions, disperse, respond } from 'tallystick/protocol'
import { alternate, figure, gigabytesPerSecond, ratio, type Section, type Settings, type Timed } from './harness.js'

const CODE = { dataShards: 10, parityShards: 4, samples: 460 }
const TWENTY_YEARS = 7300

/** Frees the previous call's vectors, so that no call pays for another's. */
async function collectGarbage(): Promise<void> {
  setFlagsFromString('--expose-gc')
  const collect: () => void = runInNewContext('gc')
  // A collection ends by waiting for the buffers that the one before it released.
  collect()
  await setImmediate()
  collect()
}

function checkAudit(file: Uint8Array, options: DisperseOptions): void {
  const { owner, vectors } = disperse(file, options)
  const challenge = owner.challenge()
  const responses = vectors.map((vector) => respond(vector, challenge))
  if (!owner.verify(challenge, responses).ok) throw new Error('A freshly dispersed file failed its audit.')
}

async function dispersal(bytes: number, rounds: number): Promise<Section> {
  const file = new Uint8Array(bytes)
  randomFillSync(file)
  const cases = [
    { label: 'the size', options: { ...CODE, tokens: 1, maxBytes: bytes } },
    { label: 'the size', options: { ...CODE, tokens: TWENTY_YEARS, maxBytes: bytes } },
    { label: 'twice the size (default)', options: { ...CODE, tokens: TWENTY_YEARS } },
  ]
  checkAudit(file, { ...CODE, tokens: TWENTY_YEARS })
  const contestants = cases.map(
    ({ label, options }): Timed => ({ name: label, before: collectGarbage, run: () => void disperse(file, options) }),
  )
  const times = await alternate(contestants, { rounds })
  const [single = Number.NaN] = times
  return {
    title: `disperse of ${bytes / 2 ** 20} MiB, 10+4, r = 460`,
    note: "One thread; data bytes only. The times include the first touch of the vectors' fresh memory.",
    columns: ['Tokens', 'maxBytes', 'ms', 'GB/s', 'Against one token'],
    rows: cases.map(({ label, options }, index) => {
      const ms = times[index] ?? Number.NaN
      return [
        options.tokens.toLocaleString('en-US'),
        label,
        figure(ms),
        figure(gigabytesPerSecond(bytes, ms)),
        ratio(ms / single),
      ]
    }),
  }
}

export async function run({ quick, wants }: Settings): Promise<Section[]> {
  return wants('disperse') ? [await dispersal(quick ? 2 ** 26 : 2 ** 30, quick ? 1 : 3)] : []
}
