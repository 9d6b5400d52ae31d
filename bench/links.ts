// How much of six distant links the commands use.
import { execFile } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdirSync } from 'node:fs'
import { type AddressInfo, connect, createServer } from 'node:net'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { figure, median, progress, type Section, type Settings } from './harness.js'
import { serve } from './network.js'
import { type Link, relay } from './slow-link.js'
import { BIN, cache, compareRestored, inScratch, MiB, writeNoise } from './workbench.js'

const LINK: Link = { roundTripMs: 50, bytesPerSecond: 12_500_000 }
const [DATA, STORES, FILES] = [4, 6, 64]

async function secondsOf(work: () => Promise<unknown>): Promise<number> {
  const started = performance.now()
  await work()
  return (performance.now() - started) / 1000
}

/** What the link itself takes for some bytes, on one bare connection. */
async function bareSeconds(bytes: number): Promise<number> {
  const sink = createServer((socket) => socket.resume())
  await once(sink.listen(0, '127.0.0.1'), 'listening')
  const link = await relay((sink.address() as AddressInfo).port, LINK)
  const seconds = await secondsOf(() => once(connect(link.port, '127.0.0.1').resume().end(Buffer.alloc(bytes)), 'end'))
  for (const server of [link, sink]) server.close()
  return seconds
}

async function measure(root: string, urls: readonly string[], bytes: number): Promise<string[][]> {
  const [file, tree, out] = [join(root, 'file'), join(root, 'tree'), join(root, 'out')]
  // Not a call that blocks, since the relays run in this process.
  const command = (...args: string[]): Promise<number> =>
    secondsOf(() => promisify(execFile)(process.execPath, [BIN, '--vault', join(root, 'vault'), ...args]))
  writeNoise(file, bytes)
  mkdirSync(tree)
  for (let index = 0; index < FILES; index++) writeNoise(join(tree, String(index)), bytes / FILES)
  await command('init', '--parity', String(STORES - DATA), ...urls)
  cache(file, tree)
  const bare = await bareSeconds(bytes / DATA)
  const rows = [['One bare connection', figure(bare), '100%']]
  const steps = [
    ['put', file],
    ['get', 'file', join(root, 'got')],
    ['backup', tree],
    ['restore', 'latest', out],
  ]
  for (const step of steps) {
    progress(`${step[0]}…`)
    const seconds = await command(...step)
    rows.push([`\`${step[0]}\``, figure(seconds), `${Math.round((100 * bare) / seconds)}%`])
  }
  compareRestored(tree, out)
  const audits: number[] = []
  while (audits.length < 5) audits.push(await command('audit', '--quick'))
  return [...rows, ['`audit --quick`, median of 5', figure(median(audits)), '']]
}

export function run({ quick }: Settings): Promise<Section[]> {
  process.env.TALLYSTICK_TOKEN = randomBytes(32).toString('hex')
  const bytes = (quick ? 64 : 512) * MiB
  return inScratch(async (root) => {
    const servers = await Promise.all(Array.from({ length: STORES }, (_, index) => serve(join(root, String(index)))))
    const links = await Promise.all(servers.map(({ url }) => relay(Number(new URL(url).port), LINK)))
    try {
      const rows = await measure(
        root,
        links.map(({ port }) => `http://127.0.0.1:${port}`),
        bytes,
      )
      const note =
        `Whole commands, run once, on ${bytes / MiB} MiB of random bytes: one file for \`put\`, and ${FILES} for \`backup\`. ` +
        'Each of six servers is behind a relay of its own, which adds 50 ms to a round trip and passes 100 Mbit/s in ' +
        'each direction. A write uses all six links and a read four, and each of those must carry a quarter of the ' +
        'bytes. The first row sends as many through such a relay. The relays lose no packets, and have no slow start.'
      return [{ title: 'Over distant links, 4+2', note, columns: ['', 'Seconds', 'Share of the links'], rows }]
    } finally {
      for (const link of links) link.close()
      await Promise.all(servers.map((server) => server.stop()))
    }
  })
}
