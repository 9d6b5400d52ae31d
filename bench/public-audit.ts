import { randomBytes } from 'node:crypto'
import {
  type Audit,
  createChallenge,
  PublicKey,
  prove,
  SecretKey,
  tagColumns,
  tagFile,
  tagList,
  verify,
  verifyBatch,
} from 'tallystick/public-audit'
import { accepts, parseKey } from '../test/public-audit/oracle.js'
import { alternate, figure, progress, ratio, type Section, type Settings } from './harness.js'

const BLOCK_BYTES = 32768
const COLUMNS = 14

function must(condition: boolean, what: string): void {
  if (!condition) throw new Error(`Wrong result: ${what}.`)
}

const ms = (value = Number.NaN): string => `${figure(value)} ms`
const kib = (bytes: number): string => `${figure(bytes / 1024)} KiB`

async function tagging(quick: boolean): Promise<Section> {
  const column = randomBytes((quick ? 32 : 160) * BLOCK_BYTES)
  const columns = Array.from({ length: COLUMNS }, () => randomBytes(column.length))
  const file = Buffer.concat(columns)
  const [one, many] = [SecretKey.generate(), SecretKey.generate({ columns: COLUMNS })]
  const contestants = [
    { name: 'One file', run: () => tagFile(one, file) },
    { name: `${COLUMNS} columns`, run: () => tagColumns(many, columns) },
  ]
  const times = await alternate(contestants, { rounds: quick ? 1 : 5 })
  return {
    title: 'Public audits: tagging',
    note: `${figure(file.length / 2 ** 20)} MiB in blocks of 32 KiB, on all cores.`,
    columns: ['Data', 'MB/s of stored bytes'],
    rows: contestants.map(({ name }, index) => [name, figure(file.length / 1000 / (times[index] ?? Number.NaN))]),
  }
}

async function oneAudit(quick: boolean): Promise<Section> {
  const key = SecretKey.generate()
  const publicKey = await key.publicKey()
  const data = randomBytes(1024 * BLOCK_BYTES)
  const stored = { publicKey, data, challenge: createChallenge(), ...(await tagFile(key, data)) }
  const audit = { ...stored, proof: await prove(stored) }
  const blockAt = (index: number): Uint8Array => data.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES)
  const list = await tagList(
    key,
    Array.from({ length: 1024 }, (_, index) => blockAt(index)),
  )
  const proveList = (): Promise<Uint8Array> => list.prove({ ...stored, data: (_, index) => blockAt(index) })
  const listAudit = { ...stored, statement: list.statement, proof: await proveList() }
  const [proving, verifying, listProving, listVerifying, parsing] = await alternate(
    [
      { name: 'prove', run: () => prove(stored) },
      { name: 'verify', run: async () => must(await verify(audit), 'a proof failed') },
      { name: 'prove a list', run: proveList },
      { name: 'verify a list', run: async () => must(await verify(listAudit), 'a proof failed') },
      { name: 'parse', run: () => PublicKey.fromBytes(publicKey.toBytes()) },
    ],
    { rounds: quick ? 3 : 11 },
  )
  const transcript = { ...audit, key: parseKey(publicKey.toBytes()) }
  const noble = { name: 'noble', run: () => must(accepts(transcript), '@noble/curves disagrees') }
  const [peer = Number.NaN] = await alternate([noble], { rounds: quick ? 1 : 3 })
  return {
    title: 'Public audits: one store',
    note:
      'Zero-knowledge proofs of 460 of 1,024 blocks of 32 KiB, from memory. Ours use all cores, and @noble/curves one. ' +
      `Keys are parsed beforehand; ours is ${kib(publicKey.toBytes().length)} and takes ${ms(parsing)}.`,
    columns: ['Case', 'Prove', 'Verify', 'Proof', 'Verifying, against ours'],
    rows: [
      ['File', ms(proving), ms(verifying), kib(audit.proof.length), ''],
      ['List, with its Merkle paths', ms(listProving), ms(listVerifying), kib(listAudit.proof.length), ''],
      ['File, on @noble/curves', '', ms(peer), '', ratio(peer / (verifying ?? Number.NaN))],
    ],
  }
}

async function allStores(quick: boolean): Promise<Section> {
  const key = SecretKey.generate({ columns: COLUMNS })
  const columns = Array.from({ length: COLUMNS }, () => randomBytes(512 * BLOCK_BYTES))
  const { statement, tags } = await tagColumns(key, columns)
  const shared = { publicKey: await key.publicKey(), statement, challenge: createChallenge() }
  const audits: Audit[] = []
  for (const [column, data] of columns.entries()) {
    audits.push({ ...shared, column, proof: await prove({ ...shared, column, data, tags: tags[column] ?? data }) })
  }
  const parse = (): Promise<PublicKey> => PublicKey.fromBytes(shared.publicKey.toBytes())
  const check = async (count: number, publicKey: PublicKey): Promise<void> =>
    must((await verifyBatch(audits.slice(0, count).map((audit) => ({ ...audit, publicKey })))).ok, 'a proof failed')
  let [fresh, kept] = [await parse(), await parse()]
  await check(COLUMNS, kept)
  const renew = async (): Promise<void> => {
    fresh = await parse()
  }
  const cases = [
    { name: "From the key's bytes, as `verify` does", run: async (count: number) => check(count, await parse()) },
    { name: 'First audit with a parsed key', run: (count: number) => check(count, fresh), before: renew },
    { name: 'Later audits with that key', run: (count: number) => check(count, kept) },
  ]
  const rows: string[][] = []
  for (const { run, ...rest } of cases) {
    const contestants = [1, COLUMNS].map((count) => ({ ...rest, run: () => run(count) }))
    const [one = Number.NaN, all = Number.NaN] = await alternate(contestants, { rounds: quick ? 1 : 9, turnMs: 150 })
    rows.push([rest.name, ms(one), ms(all), ratio(all / one)])
  }
  return {
    title: 'Public audits: verifying every store of a 10+4 file',
    note: '460 samples from each. The first audit of many columns builds a table, which the key keeps.',
    columns: ['Case', 'One store', `${COLUMNS} stores`, 'Ratio'],
    rows,
  }
}

/** A good and a bad answer to one challenge, for each of `count` files. */
async function answers(count: number, owners: number, sectors: number, samples: number): Promise<[Audit, Audit][]> {
  const keys = Array.from({ length: owners }, () => SecretKey.generate({ sectors }))
  const pairs: [Audit, Audit][] = []
  for (const key of keys) {
    for (let file = 0; file < count / owners; file++) {
      const data = randomBytes(samples * key.blockBytes)
      const stored = { publicKey: await key.publicKey(), challenge: createChallenge(), ...(await tagFile(key, data)) }
      const good = { ...stored, proof: await prove({ ...stored, data }) }
      // Bad proofs are used for at most every fifth file.
      pairs.push([
        good,
        pairs.length % 5 ? good : { ...stored, proof: await prove({ ...stored, data: data.reverse() }) },
      ])
    }
  }
  return pairs
}

async function batches(title: string, pairs: readonly [Audit, Audit][], percents: number[]): Promise<Section> {
  const spread = [...pairs.keys()].filter((index) => index % 5 === 0)
  const rows: string[][] = []
  for (const percent of percents) {
    const count = Math.round((pairs.length * percent) / 100)
    const bad = Array.from({ length: count }, (_, i) => spread[Math.floor((i * spread.length) / count)])
    const audits = pairs.map(([good, damaged], index) => (bad.includes(index) ? damaged : good))
    const expect = (found: number[]): void => must(found.join() === bad.join(), 'the wrong proofs were named')
    const together = async (): Promise<void> => expect((await verifyBatch(audits)).invalid.map(({ index }) => index))
    // All started at once, so that they keep the cores as busy as the batch does.
    const apart = async (): Promise<void> =>
      expect((await Promise.all(audits.map(verify))).flatMap((valid, index) => (valid ? [] : [index])))
    const contestants = [
      { name: 'batch', run: together },
      { name: 'one by one', run: apart },
    ]
    const [batch = Number.NaN, single = Number.NaN] = await alternate(contestants, { rounds: 1 })
    rows.push([`${count} (${percent}%)`, ms(batch), ms(single), ratio(single / batch)])
  }
  return { title, columns: ['Invalid', 'Batch', 'One by one', 'Speed of the batch'], rows }
}

export async function run({ quick, wants }: Settings): Promise<Section[]> {
  const count = quick ? 32 : 256
  const batch = async (
    label: string,
    owners: number,
    sectors: number,
    samples: number,
    percents = [0, 1, 5, 10, 20],
  ): Promise<Section> => ({
    ...(await batches(
      `Public audits: ${count} proofs ${label}`,
      await answers(count, owners, sectors, samples),
      percents,
    )),
    note: `Each proves ${samples} blocks of ${sectors * 31} bytes. Hashing their names costs the same either way.`,
  })
  const cases: [string, () => Promise<Section>][] = [
    ['tagging', () => tagging(quick)],
    ['single audit', () => oneAudit(quick)],
    ['all stores', () => allStores(quick)],
    ['batch owners', () => batch('for small files of as many owners', count, 10, 10)],
    ['batch files', () => batch('for small files of one owner', 1, 1058, 10, [0, 5, 20])],
    ['batch full', () => batch('of as many owners, at full samples', count, 10, quick ? 46 : 460, [0, 20])],
  ]
  const sections: Section[] = []
  for (const [name, measure] of cases.filter(([name]) => wants(name))) {
    progress(`public-audit: ${name}`)
    sections.push(await measure())
  }
  return sections
}
