import { expect, test } from 'vitest'
import { toHex } from '../../src/common/codec.js'
import { seal, unseal } from '../../src/common/crypto.js'
import { Keys } from '../../src/vault/format/keys.js'
import { openManifest, sealManifest } from '../../src/vault/format/manifest.js'
import { manifestName, parseManifestName } from '../../src/vault/format/object-names.js'
import { seeded } from '../support/random.js'
import { mutate } from './mutate.js'

const random = seeded('manifests')
const keys = new Keys(random.bytes(32))
const geometry = { dataColumns: 4, parityColumns: 2 }
const write = toHex(random.bytes(16))
const id = { file: keys.fileId('é/notes'), version: 3, stamp: 1_700_000_000_000, generation: 0 }
const layout = [
  { write, rows: 300, bytes: 4_896_000, writeRows: 2000, row: 5, slot: 0 },
  { write, rows: 70, bytes: 1_000_000, height: 1, index: 2 },
]
const sealed = sealManifest(keys, { ...id, name: 'é/notes', oldest: 1, public: false, nextSlot: 370, layout })
const name = manifestName(keys, id)

function outcomesOf(rounds, make, check) {
  const outcomes = new Set()
  for (let round = 0; round < rounds; round++) {
    const bytes = make()
    try {
      check(openManifest({ keys, geometry }, id, bytes), bytes)
      outcomes.add('accepted')
    } catch (error) {
      outcomes.add(error.code ?? error.stack)
    }
  }
  return [...outcomes].filter((outcome) => outcome !== 'UNSUPPORTED_VERSION').sort()
}

test('a manifest that a store has changed in any way is refused, and so is its name', () => {
  const make = () => (random.int(100) === 0 ? sealed : mutate(sealed, random))
  const isOriginal = (_, bytes) => expect(Buffer.compare(bytes, sealed)).toBe(0)
  expect(outcomesOf(2000, make, isOriginal)).toEqual(['MALFORMED', 'accepted'])
  for (let round = 0; round < 2000; round++) {
    const changed = mutate(Buffer.from(name), random).toString('latin1')
    expect(parseManifestName(keys, changed)).toEqual(changed === name ? id : undefined)
  }
})

test('behind the seal, a fuzzed manifest is refused or is exactly what it would be written from', () => {
  const format = { magic: Buffer.from(sealed).toString('latin1', 0, 4), version: sealed[4], label: 'manifest' }
  const reader = unseal(keys.records, format, name, sealed)
  const body = reader.fixed(reader.remaining)
  const make = () => seal(keys.records, format, name, mutate(body, random))
  const roundTrips = (revision, bytes) => expect(Buffer.compare(sealManifest(keys, revision), bytes)).toBe(0)
  expect(outcomesOf(2000, make, roundTrips)).toEqual(['MALFORMED', 'accepted'])
})
