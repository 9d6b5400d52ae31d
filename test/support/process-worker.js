// One of the processes that `expectProcessesToShare` starts. It uses the built package, and exits with 1 on any failure.
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { Vault } from '../../dist/index.js'
import { DirectoryStore } from '../../dist/stores/directory.js'
import { answerChallenges } from '../../dist/stores/respond.js'

const { folder, paths, id, rounds, recordBytes } = JSON.parse(process.argv[2])
const digest = (bytes) => createHash('sha256').update(bytes).digest()

// The first store notes every challenge that it is sent.
const challenges = []
const plain = new DirectoryStore(paths[0])
const answer = (live) => async (asked, options) => {
  challenges.push(...asked.map(({ alpha }) => Buffer.from(alpha).toString('hex')))
  return (await answerChallenges(plain, asked, { ...options, live })).answers
}
const noting = Object.assign(new DirectoryStore(paths[0]), { respond: answer(false), respondLive: answer(true) })
const vault = await Vault.open(folder, { stores: [noting] })

const record = (writer, round) => Buffer.alloc(recordBytes, `${writer} ${round} `)

async function write(round) {
  await vault.append('log', record(id, round))
  const body = Buffer.alloc(300_000 + round, `${id} ${round} `)
  await vault.put('blob', Buffer.concat([digest(body), body]), { overwrite: true })
}

/** Each process keeps a few small files of its own, and all of them overwrite and remove one more. */
async function writeSmall(round) {
  const own = (age) => `small/${id} ${round - age}`
  await Promise.all([
    vault.put(own(0), Buffer.from(own(0))),
    round >= 2 && vault.remove(own(2)),
    vault.put('small/shared', Buffer.from('small/shared'), { overwrite: true }),
  ])
  await assert.rejects(vault.stat(own(2)), { code: 'NOT_FOUND' })
  assert.equal(Buffer.from(await vault.get(own(0))).toString(), own(0))
  if (round % 3 === id % 3) await vault.remove('small/shared').catch(unlessRemoved)
}

function unlessRemoved(error) {
  if (error.code !== 'NOT_FOUND') throw error
}

/** Every small file holds its own name, wherever gc has moved it. */
async function readSmall() {
  const names = []
  for await (const { name } of vault.list('small/')) names.push(name)
  const check = (name) =>
    vault.get(name).then((bytes) => assert.equal(Buffer.from(bytes).toString(), name), unlessRemoved)
  await Promise.all(names.map(check))
}

async function read() {
  const blob = Buffer.from(await vault.get('blob'))
  assert.deepEqual(blob.subarray(0, 32), digest(blob.subarray(32)))
  const log = Buffer.from(await vault.get('log'))
  for (let start = 0; start < log.length; start += recordBytes) {
    const bytes = log.subarray(start, start + recordBytes)
    assert(bytes.equals(record(...bytes.toString().split(' ', 2))))
  }
}

async function check(options) {
  assert.deepEqual(
    (await vault.audit(options)).stores.filter(({ status }) => status !== 'ok'),
    [],
  )
}

process.send('ready')
await once(process, 'message')
let [freed, repacked] = [0, 0]
for (let round = 0; round < rounds; round++) {
  const others = [writeSmall(round), readSmall(), check({ rounds: 2 }), check({ quick: true })]
  const [gc] = await Promise.all([(round + id) % 2 === 0 ? vault.gc() : undefined, write(round), read(), ...others])
  if (gc) assert.deepEqual([gc.ok, gc.skipped], [true, []])
  freed += gc?.objectsRemoved ?? 0
  repacked += gc?.packsRewritten ?? 0
}
await vault.close()
process.send({ challenges, freed, repacked }, () => process.disconnect())
