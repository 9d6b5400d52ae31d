import { describe, expect, test } from 'vitest'
import { gfMulAdd } from '../../src/kernels/index.js'
import { answerChallenges } from '../../src/stores/respond.js'
import { codingOf } from '../../src/vault/format/coding.js'
import { callsTo, contextOf, damageIn, flip, printAt, putObjects, quickVault, segmentsIn } from '../support/quick.js'
import { seeded } from '../support/random.js'
import { expectSameObjects, failsWith, named, snapshot, statuses } from '../support/vault.js'

const DEPTHS = [{ quick: true }, {}]
const ALL = [0, 1, 2, 3, 4, 5]

/** Small files, so that every row is in every sample. The victim has two segments. */
async function filled(options) {
  const made = await quickVault(options)
  const objects = {}
  for (const [name, rows] of Object.entries({ a: 1, twin: 16, victim: 16, y: 3, z: 0 })) {
    objects[name] = await putObjects(made, name, rows * made.row)
  }
  return { ...made, objects, whole: await snapshot(made.stores) }
}

function swap(bytes, a, b, length) {
  const first = Buffer.from(bytes.subarray(a, a + length))
  bytes.copyWithin(a, b, b + length).set(first, b)
  return bytes
}

/** What a store may hold in place of a segment. `others` are sound objects of the same size. */
const LIES = {
  'a flip in a block': (bytes) => flip(bytes, 4096 + 9),
  'a flip in a fingerprint': (bytes) => flip(bytes, printAt(bytes, 7) + 15),
  'equal flips in two blocks': (bytes) => flip(bytes, 9, 4096 + 9),
  'equal flips in two fingerprints': (bytes) => flip(bytes, printAt(bytes, 0), printAt(bytes, 1)),
  "equal flips in a block's first element and its fingerprint": (bytes) => flip(bytes, 0, printAt(bytes, 0)),
  "equal flips in a block's last element and its fingerprint": (bytes) => flip(bytes, 4080, printAt(bytes, 0)),
  'two rows swapped, with their fingerprints': (bytes) =>
    swap(swap(bytes, 0, 4096, 4096), printAt(bytes, 0), printAt(bytes, 1), 16),
  'only the fingerprints': (bytes) => bytes.fill(0, 0, 8 * 4096),
  'nothing but zeros': (bytes) => bytes.fill(0),
  "another segment's object": (_, others) => others.segment,
  "another column's object": (_, others) => others.column,
  "another write's object": (_, others) => others.write,
  "another vault's object": (_, others) => others.vault,
}

describe.each(['read', 'served'])('with stores that are %s', (kind) => {
  test('exactly the stores that lie are named, with the file that they lie about', async () => {
    const random = seeded(`lies ${kind}`)
    const { vault, stores, objects, whole } = await filled({ kind })
    const foreign = await filled()
    const [segment, sibling] = segmentsIn(objects.victim)
    for (const [what, lie] of Object.entries(LIES)) {
      for (const depth of DEPTHS) {
        for (const count of [1, 2 + random.int(what.includes('first element') ? 4 : 5)]) {
          const liars = random.shuffle(ALL).slice(0, count).sort()
          for (const column of liars) {
            const others = {
              segment: whole[column].get(sibling),
              column: whole[(column + 1) % 6].get(segment),
              write: whole[column].get(segmentsIn(objects.twin)[0]),
              vault: foreign.whole[column].get(segmentsIn(foreign.objects.victim)[0]),
            }
            await stores[column].tamper(segment, (bytes) => lie(bytes, others))
          }
          const report = await vault.audit(depth)
          expect([report.ok, named(report), damageIn(report)], what).toEqual([false, liars, { victim: liars }])
          if (count <= 2)
            expect(
              report.files.filter(({ collusion }) => collusion),
              what,
            ).toEqual([])
          // The next audit must find its own damage, and not repeat this one's.
          for (const column of liars) await stores[column].write(segment, whole[column].get(segment))
          expect((await vault.repair({ names: ['victim'] })).ok).toBe(true)
        }
      }
    }
    for (const depth of DEPTHS) expect(await vault.audit(depth)).toMatchObject({ ok: true, detectionProbability: 1 })
  })

  test.each(DEPTHS)('each store is named for its own files, and the damage is recorded (%o)', async (depth) => {
    const { vault, stores, objects } = await filled({ kind })
    await stores[0].tamper(segmentsIn(objects.a)[0], (bytes) => flip(bytes, 0))
    await stores[5].tamper(segmentsIn(objects.y)[0], () => undefined)
    await stores[5].tamper(segmentsIn(objects.twin)[1], (bytes) => bytes.subarray(1))
    const report = await vault.audit(depth)
    expect(statuses(report)).toEqual(['corrupt', 'ok', 'ok', 'ok', 'ok', 'corrupt'])
    expect(damageIn(report)).toEqual({ a: [0], twin: [5], y: [5] })
    expect(await vault.status()).toMatchObject({ ok: false, filesToRepair: 3 })
    expect(damageIn(await vault.audit({ ...depth, names: ['a', 'victim'] }))).toEqual({ a: [0] })
    expect(await vault.audit({ ...depth, names: ['victim'] })).toMatchObject({ ok: true })
  })

  test.each(DEPTHS)('a rollback by every store is found (%o)', async (depth) => {
    const { vault, stores, whole } = await filled({ kind })
    await vault.update('victim', 5, Uint8Array.of(1))
    for (const column of ALL) await stores[column].restore(whole[column])
    const report = await vault.audit(depth)
    expect([statuses(report), damageIn(report)]).toEqual([Array(6).fill('missing'), { victim: ALL }])
  })

  test.each(DEPTHS)(
    'all stores are named if they spoil the first element of their blocks alike (%o)',
    async (depth) => {
      const { vault, stores } = await filled({ kind })
      for (const store of stores) await store.tamper('segments/', (bytes) => flip(bytes, 0, printAt(bytes, 0)))
      expect(named(await vault.audit(depth))).toEqual(ALL)
    },
  )

  test('a quick watch heals what it finds, and reads no other file whole', async () => {
    const { vault, stores, objects, whole } = await filled({ kind })
    await stores[1].tamper(segmentsIn(objects.victim)[1], (bytes) => flip(bytes, printAt(bytes, 2)))
    await stores[4].tamper(objects.z[0], () => undefined)
    let calls = []
    const onAudit = () => {
      calls = callsTo(stores[0])
    }
    expect(await vault.watch({ quick: true, repair: true, once: true, onAudit })).toEqual({ ok: true })
    const read = calls.filter(({ method, length }) => method === 'read' && length >= 4096).map(({ name }) => name)
    expect([...new Set(segmentsIn(read))].sort()).toEqual(segmentsIn(objects.victim))
    for (const column of ALL) expectSameObjects(await stores[column].contents(), whole[column])
    expect(await vault.audit({ quick: true })).toMatchObject({ ok: true, files: [] })
  })
})

describe.each(DEPTHS)('a store that makes up its answers (%o)', (depth) => {
  /** Stores that answer through `change`, which is given the column and the right answers. */
  async function answering(change) {
    const made = await quickVault({
      prepare: (store, column) => {
        store.respondLive = async (challenges) => {
          const plain = { location: store.location, read: store.read.bind(store) }
          return change(column, (await answerChallenges(plain, challenges, { live: true })).answers)
        }
      },
    })
    for (const name of ['a', 'b']) await putObjects(made, name, 2 * made.row)
    return made
  }

  test('cannot replay one that passed', async () => {
    let first: Uint8Array | undefined
    const { vault } = await answering((column, answers) => {
      if (column !== 4) return answers
      first ??= answers[0]
      return answers.map(() => first)
    })
    expect((await vault.audit(depth)).ok).toBe(true)
    expect(named(await vault.audit(depth))).toEqual([4])
  })

  test.each([
    ['answers rightly', (answers) => answers],
    ['falls silent', () => Promise.reject(new Error('connection refused'))],
  ])('stays named if it then %s, and every file in the sum is suspect', async (_, later) => {
    let asked = 0
    const { vault } = await answering((column, answers) => {
      if (column !== 2) return answers
      return asked++ === 0 ? [flip(answers[0], 0)] : later(answers)
    })
    const report = await vault.audit(depth)
    expect([report.stores[2].status, damageIn(report)]).toEqual(['corrupt', { a: [2], b: [2] }])
  })

  test('is named for an answer of the wrong size or number', async () => {
    const { vault } = await answering((column, answers) =>
      column === 0 ? answers.map((answer) => answer.subarray(0, 4096)) : column === 3 ? [] : answers,
    )
    expect(named(await vault.audit(depth))).toEqual([0, 3])
  })

  test.each([[[0]], [[1, 5]], [[0, 2, 3, 4]]])('cannot move a difference between its two sums (%j)', async (liars) => {
    const { vault } = await answering((column, answers) =>
      liars.includes(column) ? answers.map((answer) => flip(answer, 0, 4096)) : answers,
    )
    expect(damageIn(await vault.audit(depth))).toEqual({ a: liars, b: liars })
  })

  test('cannot hide such a difference behind a store that fails', async () => {
    const { vault } = await answering((column, answers) =>
      answers.map((answer) => (column === 1 ? 'missing' : column === 4 ? flip(answer, 0, 4096) : answer)),
    )
    expect(named(await vault.audit(depth))).toEqual([1, 4])
  })

  test('is named with its allies if their answers form a codeword', async () => {
    const shifts = ALL.map((column) => new Uint8Array(4096).fill(column === 0 ? 7 : 0))
    const made = await answering((column, answers) => {
      for (const answer of answers) gfMulAdd(1, shifts[column], answer.subarray(0, 4096))
      return answers
    })
    codingOf(await contextOf(made)).scheme.code.encode(shifts)
    const report = await made.vault.audit(depth)
    expect([named(report), report.files.map(({ collusion }) => collusion)]).toEqual([
      [0, 4, 5],
      [true, true],
    ])
  })
})

test('a store that is down is named, and no file is marked for it', async () => {
  const { vault, stores } = await filled()
  stores[3].before = (_, name) => name !== 'marker' && Promise.reject(new Error('connection refused'))
  const report = await vault.audit({ quick: true })
  expect([statuses(report), report.files]).toEqual([Array(6).fill('ok').with(3, 'unreachable'), []])
  stores[3].comeBack()
  expect((await vault.audit({ quick: true })).ok).toBe(true)
})

test('damage to rows that no version uses is no fault, also after lost rows are given up', async () => {
  const made = await quickVault()
  const { vault, stores, row } = made
  const [segment] = segmentsIn(await putObjects(made, 'f', 8 * row))
  for (const column of [0, 1, 4]) await stores[column].tamper(segment, (bytes) => flip(bytes, 2 * 4096))
  await stores[2].tamper(segment, () => undefined)
  expect((await vault.repair()).ok).toBe(false)
  await vault.zero('f', 2 * row, row)
  expect((await vault.repair()).ok).toBe(true)
  for (const depth of DEPTHS) expect(named(await vault.audit(depth))).toEqual([])
})

test('wrong bytes in a manifest or in tags are found, though their sizes are right', async () => {
  const made = await quickVault()
  await putObjects(made, 'f', made.row, { public: true })
  expect((await made.vault.audit({ quick: true })).ok).toBe(true)
  await made.stores[1].tamper('manifests/', (bytes) => flip(bytes, 30))
  await made.stores[5].tamper('tags/', (bytes) => flip(bytes, bytes.length - 1))
  expect(damageIn(await made.vault.audit({ quick: true }))).toEqual({ f: [1, 5] })
  expect((await made.vault.repair()).ok).toBe(true)
  expect((await made.vault.audit({ quick: true })).ok).toBe(true)
})

test('an empty vault passes, and wrong options are refused', async () => {
  const { vault } = await quickVault()
  expect(await vault.audit({ quick: true })).toMatchObject({ ok: true, quick: true, detectionProbability: 1 })
  await failsWith(vault.audit({ quick: true, names: ['absent'] }), 'NOT_FOUND')
  await failsWith(vault.audit({ quick: true, full: true }), 'INVALID_ARGUMENT')
  await failsWith(vault.audit({ quick: 1 }), 'INVALID_ARGUMENT')
  await failsWith(vault.audit({ quick: true, signal: AbortSignal.abort() }), 'ABORTED')
})
