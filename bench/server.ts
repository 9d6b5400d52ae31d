import { execFile } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { Vault } from 'tallystick'
import { aggregate } from 'tallystick/kernels'
import { Client, type Dispatcher } from 'undici'
import { decodeAnswers, encodeChallenges } from '../dist/stores/wire.js'
import { alternate, figure, median, notice, progress, type Section, type Settings } from './harness.js'
import { meter, type Server, serve } from './network.js'
import { BIN } from './workbench.js'

const MIB = 1 << 20
const ROW_BYTES = 4 * 4080
const TOKEN = randomBytes(32).toString('hex')

/** Runs `work` with servers of its own in a new folder, and leaves neither behind. */
async function withServers<T>(count: number, work: (folder: string, ...servers: Server[]) => Promise<T>): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), 'tallystick-bench-'))
  const servers: Server[] = []
  try {
    while (servers.length < count) servers.push(await serve(join(folder, `server-${servers.length}`)))
    return await work(folder, ...servers)
  } finally {
    await Promise.all(servers.map((server) => server.stop()))
    rmSync(folder, { recursive: true, force: true })
  }
}

/** The kernel's own high-water mark, which misses no peak between samples. */
function peakMiB({ pid }: Server): number {
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) / 1024
}

async function call(client: Client, method: string, path: string, body?: Uint8Array): Promise<Dispatcher.ResponseData> {
  const reply = await client.request({ method, path, body, headers: { authorization: `Bearer ${TOKEN}` } })
  if (reply.statusCode >= 300) throw new Error(`${method} ${path}: ${await reply.body.text()}`)
  return reply
}

/** What one client does on its own connection. Every byte that comes back is checked. */
function visitor(data: Buffer): (client: Client, name: string) => Promise<void> {
  const alpha = randomBytes(16)
  const samples = Array.from({ length: 460 }, (_, i) => ({ block: 2 * i, position: i + 1 }))
  const sampled = Buffer.concat(samples.map(({ block }) => data.subarray(4096 * block, 4096 * (block + 1))))
  const expected = aggregate(alpha, sampled, 4096)
  return async (client, name) => {
    await call(client, 'PUT', `/v1/objects/${name}`, data)
    let offset = 0
    for await (const chunk of (await call(client, 'GET', `/v1/objects/${name}`)).body) {
      if (!data.subarray(offset, offset + chunk.length).equals(chunk)) throw new Error(`${name} came back changed.`)
      offset += chunk.length
    }
    const challenge = encodeChallenges([{ alpha, objects: [{ name, bytes: data.length, samples }] }])
    const [answer = ''] = decodeAnswers(await (await call(client, 'POST', '/v1/challenges', challenge)).body.bytes(), 1)
    if (offset !== data.length || !Buffer.from(answer).equals(expected)) throw new Error(`${name} failed its check.`)
    await call(client, 'DELETE', `/v1/objects/${name}`)
  }
}

async function clients(quick: boolean): Promise<Section> {
  if (process.platform !== 'linux') return notice('many clients', 'Peak memory is read from /proc.')
  const visit = visitor(randomBytes(4 * MIB))
  const rows: string[][] = []
  for (const count of quick ? [200] : [10, 50, 200, 400]) {
    progress(`${count} clients`)
    await withServers(1, async (_, server) => {
      const atStart = peakMiB(server)
      const connections = Array.from({ length: count }, () => new Client(server.url))
      await Promise.all(connections.map((client) => call(client, 'PUT', '/v1/objects/marker', Uint8Array.of(1))))
      const started = performance.now()
      await Promise.all(connections.map((client, i) => visit(client, `objects/${i % 16}/${i}`)))
      const rate = (count * 8) / ((performance.now() - started) / 1000)
      rows.push([count, count * 4, atStart, peakMiB(server), rate].map((value) => value.toFixed(0)))
      await Promise.all(connections.map((client) => client.close()))
    })
  }
  return {
    title: 'One server, many clients at once',
    note:
      'Each client has its own connection, and writes a 4 MiB object, reads it, challenges 460 of its blocks and ' +
      'deletes it. No request is refused or retried. The clients share the machine with the server.',
    columns: [
      'Clients',
      'Uploading at once, MiB',
      'Server at start, MiB',
      'Server at peak, MiB',
      'Written + read, MiB/s',
    ],
    rows,
  }
}

function* content(mebibytes: number): Generator<Uint8Array> {
  const piece = randomBytes(MIB)
  for (let i = 0; i < mebibytes; i++) yield piece
}

function auditBytes({ quick, wants }: Settings): Promise<Section> {
  return withServers(1, async (folder, server) => {
    const relay = await meter(server.url)
    const stores = [relay.url, ...['b', 'c', 'd', 'e', 'f'].map((name) => join(folder, name))]
    await (await Vault.create(join(folder, 'vault'), { stores, parity: 2 })).close()
    const using = async <T>(work: (vault: Vault) => Promise<T>): Promise<T> => {
      const vault = await Vault.open(join(folder, 'vault'))
      return work(vault).finally(() => vault.close())
    }
    // Enough to use up a set of tokens, and go on with live ones.
    const audits = quick ? 16 : 300
    const rows: string[][] = []
    const measure = async (label: string, name: string): Promise<void> => {
      const moved: number[] = []
      for (relay.take(); moved.length < audits; moved.push(relay.take().bytes)) {
        if (!(await using((vault) => vault.audit({ names: [name] }))).ok) throw new Error(`${name} failed its audit.`)
      }
      const mean = moved.reduce((sum, bytes) => sum + bytes) / audits
      const over = moved.filter((bytes) => bytes > 16 << 10).length
      rows.push([label, ...[median(moved), mean, Math.max(...moved)].map(figure), `${over} of ${audits}`])
    }
    for (const size of (quick ? [1, 16] : [1, 64, 1024]).filter((each) => wants(`audit ${each}MiB`))) {
      progress(`Auditing ${size} MiB`)
      await using((vault) => vault.put(`file-${size}`, content(size)))
      await measure(`${size} MiB`, `file-${size}`)
    }
    if (wants('audit appends')) {
      const writes = quick ? 50 : 600
      await using(async (vault) => {
        await vault.put('log', new Uint8Array(0))
        for (let i = 0; i < writes; i++) await vault.append('log', randomBytes(ROW_BYTES))
      })
      await measure(`${writes} appends of one row each`, 'log')
    }
    relay.close()
    return {
      title: 'Bytes that an audit moves to and from one server',
      note:
        'TCP payload in both directions, with HTTP headers and the check of the marker, for a 4+2 vault that is opened ' +
        'anew for each audit. When the precomputed tokens are used up, the audits go on with live ones.',
      columns: ['File', 'Median', 'Mean', 'Greatest', 'Above 16 KiB'],
      rows,
    }
  })
}

function hanging(quick: boolean): Promise<Section> {
  if (process.platform === 'win32') return Promise.resolve(notice('a hanging store', 'It is stopped with SIGSTOP.'))
  return withServers(3, async (folder, ...servers) => {
    const size = quick ? 16 : 128
    const stores = [...servers.map(({ url }) => url), ...['d', 'e', 'f'].map((name) => join(folder, name))]
    const vault = await Vault.create(join(folder, 'vault'), { stores, parity: 2 })
    const data = Buffer.concat([...content(size)])
    await vault.put('file', data).finally(() => vault.close())
    const output = join(folder, 'output')
    const run = (): Promise<unknown> =>
      promisify(execFile)(process.execPath, [BIN, 'get', 'file', output, '--vault', join(folder, 'vault')])
    const signal = (name: string): unknown => servers.slice(0, 1).map(({ pid }) => process.kill(pid, name))
    const after = (): void => {
      signal('SIGCONT')
      if (!readFileSync(output).equals(data)) throw new Error('The file came back changed.')
      rmSync(output)
    }
    const contestants = [
      { name: 'usual', run, after },
      { name: 'hanging', run, after, before: () => signal('SIGSTOP') },
    ]
    const [usual = 0, hung = 0] = await alternate(contestants, { rounds: quick ? 1 : 5 })
    return {
      title: `Getting ${size} MiB while one store hangs`,
      note: 'The whole `tallystick get`, 4+2 over three servers and three folders. The server of a data column is stopped.',
      columns: ['Usual, ms', 'One hanging, ms', 'Difference, ms'],
      rows: [[usual, hung, hung - usual].map(figure)],
    }
  })
}

export async function run({ quick, wants }: Settings): Promise<Section[]> {
  process.env.TALLYSTICK_TOKEN = TOKEN
  const sections: Section[] = []
  if (wants('clients')) sections.push(await clients(quick))
  if (['1MiB', '16MiB', '64MiB', '1024MiB', 'appends'].some((file) => wants(`audit ${file}`))) {
    sections.push(await auditBytes({ quick, wants }))
  }
  if (wants('hanging')) sections.push(await hanging(quick))
  return sections
}
