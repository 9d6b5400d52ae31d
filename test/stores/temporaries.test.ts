import { readdirSync } from 'node:fs'
import { PassThrough } from 'node:stream'
import { expect, test } from 'vitest'
import { DirectoryStore } from '../../src/stores/directory.js'
import { removeHalfWritten } from '../../src/stores/objects.js'
import { eventually } from '../support/eventually.js'
import { scratch } from '../support/scratch.js'

test('clearing half-written files spares a write that this process still has under way', async () => {
  const root = scratch()
  const chunks = new PassThrough()
  const writing = new DirectoryStore(root).receive('marker', chunks)
  await eventually(() => expect(readdirSync(root)).toHaveLength(1))
  await removeHalfWritten(new DirectoryStore(root))
  chunks.end('whole')
  await writing
  expect(readdirSync(root)).toEqual(['marker'])
})
