import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import type { AuditOptions, Vault } from 'tallystick'
import { billSection } from './audit-bill.js'
import { type Contents, passedAudit, STORES, type Stage, withStage, withStores } from './audit-stage.js'
import { whyNoBucket, withBucket } from './bucket.js'
import { alternate, figure, notice, progress, ratio, type Section, type Settings, versionOf } from './harness.js'
import { meter, type Server, serve } from './network.js'
import { cache, discard, run as exec, GiB, MiB, tallystick } from './workbench.js'

const SMALL_BYTES = 10 * 1024
/** Each quick audit draws other rows and lists another stretch, so a count is the greatest of several. */
const AUDITS = 10
const QUICK: AuditOptions = { quick: true }

interface Size extends Contents {
  /** For `--only`. No key is a part of another. */
  readonly key: string
  /** The key of the vault that is a tenth of this one. */
  readonly tenth?: string
}

const SIZES: readonly Size[] = [
  { key: '1k', files: 1000, fileBytes: SMALL_BYTES },
  { key: '10k', files: 10_000, fileBytes: SMALL_BYTES, tenth: '1k' },
  { key: '100k', files: 100_000, fileBytes: SMALL_BYTES, tenth: '10k' },
  { key: '1GiB', files: 1, fileBytes: GiB },
  { key: '10GiB', files: 1, fileBytes: 10 * GiB, tenth: '1GiB' },
]

const TABLES = {
  servers: {
    title: 'A quick audit through six servers, for each store',
    note:
      'A TCP relay in front of each server counts both directions, with HTTP headers. Each figure is the greatest of ' +
      `${AUDITS} audits: on the wire for any store, and in the report its total divided by six.`,
    columns: ['Vault', 'KiB on the wire', 'KiB reported', 'Requests on the wire', 'Requests reported'],
  },
  bucket: {
    title: 'A quick audit of a bucket',
    note:
      'One column is copied to a real S3 service behind the same relay, and the other five are folders. Each figure is ' +
      `the greatest of ${AUDITS} audits. A report adds all stores together, so its counts come from ${AUDITS} more audits ` +
      'with the folders detached, which adds one request for each. It leaves out HTTP headers and the XML of listings.',
    columns: [
      'Vault',
      'Requests on the wire',
      'LISTs among them',
      'Requests reported',
      'MiB on the wire, both ways',
      'MiB out of the bucket',
      'MiB reported',
    ],
  },
  plain: {
    title: 'A plain audit of small files through six servers, for each store',
    note: "One audit, counted in the same way. The share is that of the busiest store's bytes in the files' size.",
    columns: ['Vault', 'KiB on the wire', 'KiB reported', 'Requests on the wire', 'Requests reported', 'Share'],
  },
  times: {
    title: 'The time of a quick audit',
    note:
      'In process, on cached files, with no relay. The first audit also takes the census of every file. A later one is ' +
      `the median of ${AUDITS}. A ratio is to the vault of a tenth the size, which was measured just before. The six ` +
      'servers share the machine with the owner.',
    columns: ['Vault', 'First on folders, ms', 'Later on folders, ms', 'Ratio', 'Later through servers, ms', 'Ratio'],
  },
  commands: {
    title: 'Whole commands, beside restic',
    note:
      'Milliseconds, on cached folders. restic holds one copy of the same files, and the vault one and a half. Its ' +
      'subset is 1% of its pack files and at least one, so that does not have the odds of a quick audit.',
    columns: ['Vault', 'audit --quick', 'audit', 'audit --full', 'check --read-data-subset=1%', 'check --read-data'],
  },
}

type Rows = Partial<Record<keyof typeof TABLES, string[]>>

function labelOf({ files, fileBytes }: Contents): string {
  if (files > 1) return `${files.toLocaleString('en-US')} files of ${fileBytes / 1024} KiB`
  return fileBytes < GiB ? `One file of ${figure(fileBytes / MiB)} MiB` : `One file of ${fileBytes / GiB} GiB`
}

function shrunk(size: Size): Size {
  return size.files > 1 ? { ...size, files: size.files / 100 } : { ...size, fileBytes: size.fileBytes / 64 }
}

function whole(count: number): string {
  return Math.round(count).toLocaleString('en-US')
}

/** Takes a list of counts several times, and gives the greatest of each. */
async function greatest(times: number, count: () => Promise<number[]>): Promise<number[]> {
  let most: number[] = []
  for (let turn = 0; turn < times; turn++) most = (await count()).map((value, i) => Math.max(value, most[i] ?? 0))
  return most
}

async function withServers<T>({ folders }: Stage, work: (urls: string[]) => Promise<T>): Promise<T> {
  const servers: Server[] = []
  try {
    for (const folder of folders) servers.push(await serve(folder))
    return await work(servers.map(({ url }) => url))
  } finally {
    await Promise.all(servers.map((server) => server.stop()))
  }
}

async function countOnServers(stage: Stage, urls: readonly string[], { files, fileBytes }: Contents): Promise<Rows> {
  const relays = await Promise.all(urls.map(meter))
  const count = async (vault: Vault, options: AuditOptions): Promise<number[]> => {
    for (const relay of relays) relay.take()
    const { bytesMoved, requests } = await passedAudit(vault, options)
    const wire = relays.map((relay) => relay.take())
    const most = (field: 'bytes' | 'requests'): number => Math.max(...wire.map((traffic) => traffic[field]))
    return [most('bytes'), bytesMoved / STORES, most('requests'), requests / STORES]
  }
  const cells = (counts: number[]): string[] => counts.map((value, i) => (i < 2 ? figure(value / 1024) : whole(value)))
  const metered = relays.map(({ url }) => url)
  return withStores(stage, metered, async (vault) => {
    const servers = cells(await greatest(AUDITS, () => count(vault, QUICK)))
    if (files === 1) return { servers }
    const plain = await count(vault, {})
    return { servers, plain: [...cells(plain), `${figure((100 * (plain[0] ?? 0)) / (files * fileBytes))}%`] }
  }).finally(() => relays.map((relay) => relay.close()))
}

function countOnBucket(stage: Stage): Promise<string[]> {
  return withBucket(stage.folders[0] ?? '', async (bucket, relay) => {
    const onWire = async (vault: Vault): Promise<number[]> => {
      relay.take()
      await passedAudit(vault, QUICK)
      const { requests, listings, bytes, bytesOut } = relay.take()
      return [requests, listings, bytes, bytesOut]
    }
    const inReport = async (vault: Vault): Promise<number[]> => {
      const { stores, requests, bytesMoved } = await vault.audit(QUICK)
      if (stores[0]?.status !== 'ok') throw new Error(`The bucket failed its audit: ${stores[0]?.detail}`)
      return [requests, bytesMoved]
    }
    const over = (stores: (string | null)[], count: typeof onWire): Promise<number[]> =>
      withStores(stage, stores, (vault) => greatest(AUDITS, () => count(vault)))
    const [requests = 0, listings = 0, bytes = 0, bytesOut = 0] = await over(stage.folders.with(0, bucket), onWire)
    const [reported = 0, bytesMoved = 0] = await over([bucket, ...stage.folders.slice(1).map(() => null)], inReport)
    return [
      ...[requests, listings, reported].map(whole),
      ...[bytes, bytesOut, bytesMoved].map((value) => figure(value / MiB)),
    ]
  })
}

/** Milliseconds: the first audit, a later one on folders, and a later one through servers. */
async function timeAudits(stage: Stage, urls: readonly string[]): Promise<number[]> {
  const median = (stores: readonly string[], rounds: number): Promise<number[]> =>
    withStores(stage, stores, (vault) =>
      alternate([{ name: 'quick audit', run: () => passedAudit(vault, QUICK) }], { rounds }),
    )
  discard()
  cache(stage.vault, ...stage.folders)
  return [
    ...(await median(stage.folders, 1)),
    ...(await median(stage.folders, AUDITS)),
    ...(await median(urls, AUDITS)),
  ]
}

async function timeCommands(stage: Stage, withRestic: boolean, rounds: number): Promise<string[]> {
  const repository = join(stage.root, 'restic')
  const env = { ...process.env, RESTIC_PASSWORD: 'benchmark' }
  const restic = (...args: string[]): string => exec('restic', ['--no-cache', '-q', '-r', repository, ...args], { env })
  if (withRestic) for (const args of [['init'], ['backup', stage.source]]) restic(...args)
  discard(stage.source)
  // One side at a time is put in the cache, since both together may not fit.
  const side = (reads: readonly string[], commands: (() => unknown)[]): Promise<number[]> => {
    cache(...reads)
    return alternate(
      commands.map((run) => ({ name: 'command', run })),
      { rounds },
    )
  }
  const ours = [['--quick'], [], ['--full']].map((flags) => () => tallystick(stage.vault, 'audit', ...flags))
  const theirs = ['--read-data-subset=1%', '--read-data'].map((flag) => () => restic('check', flag))
  const times = (await side([stage.vault, ...stage.folders], ours)).map(figure)
  return [...times, ...(withRestic ? (await side([repository], theirs)).map(figure) : theirs.map(() => 'absent'))]
}

function timeCells([first = 0, ...later]: readonly number[], tenth: readonly number[] | undefined): string[] {
  return [figure(first), ...later.flatMap((ms, i) => [figure(ms), tenth ? ratio(ms / (tenth[i + 1] ?? 0)) : ''])]
}

export async function run({ quick, wants }: Settings): Promise<Section[]> {
  process.env.TALLYSTICK_TOKEN = randomBytes(32).toString('hex')
  const restic = versionOf('restic', 'version')
  const noBucket = whyNoBucket()
  const times = new Map<string | undefined, number[]>()
  const results: { label: string; rows: Rows }[] = []
  for (const size of SIZES.map((each) => (quick ? shrunk(each) : each))) {
    const [timing, counting] = [wants(`${size.key} time`), wants(`${size.key} counts`)]
    if (!timing && !counting) continue
    const [label, rows]: [string, Rows] = [labelOf(size), {}]
    progress(label)
    await withStage(size, async (stage) => {
      await withServers(stage, async (urls) => {
        // Timing comes first, since only the first audit takes the census.
        if (timing) times.set(size.key, await timeAudits(stage, urls))
        if (counting) Object.assign(rows, await countOnServers(stage, urls, size))
      })
      if (timing) rows.times = timeCells(times.get(size.key) ?? [], times.get(size.tenth))
      if (timing) rows.commands = await timeCommands(stage, restic !== undefined, quick ? 1 : 3)
      if (counting && !noBucket) rows.bucket = await countOnBucket(stage)
    })
    results.push({ label, rows })
  }

  const sections: Section[] = []
  for (const key of ['servers', 'bucket', 'plain', 'times', 'commands'] as const) {
    const rows = results.flatMap(({ label, rows }) => (rows[key] ? [[label, ...rows[key]]] : []))
    if (rows.length > 0) sections.push({ ...TABLES[key], rows })
  }
  if (times.size > 0)
    sections.push(restic ? { title: 'Peer', note: `${restic}.` } : notice('restic', 'It is not on PATH.'))
  if (noBucket) sections.push(notice('buckets', noBucket))
  else if (wants('bill')) sections.push(await billSection(quick))
  const method =
    'Every vault is 4+2, and is built once on folders from random bytes. The servers serve those same folders.'
  return [{ title: 'Vaults', note: method }, ...sections]
}
