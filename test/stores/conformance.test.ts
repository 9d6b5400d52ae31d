import { join } from 'node:path'
import { describe } from 'vitest'
import { withDeadline } from '../../src/stores/deadline.js'
import { MemoryStore } from '../../src/stores/memory.js'
import { scratch } from '../support/scratch.js'
import { certificate, fileWith, open, serve } from '../support/servers.js'
import { conforms } from './conformance.js'

describe('memory', () => conforms(() => new MemoryStore()))

describe('a store with a deadline', () => conforms(() => withDeadline(new MemoryStore(), 60_000)))

describe('a directory', () => conforms(() => open(join(scratch(), 'root')), { many: 30 }))

describe('a server on a directory', () => conforms(async () => (await serve()).store, { many: 30 }))

describe('a server on another kind of store, with TLS and a quota', () =>
  conforms(async () => {
    const tls = certificate()
    const { location } = await serve({ store: new MemoryStore(), tls, quotaBytes: 1 << 30 })
    return open(`${location}&ca-file=${fileWith(tls.cert)}`)
  }))
