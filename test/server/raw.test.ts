import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { MARKER } from '../../src/stores/store.js'
import { serve, TOKEN } from '../support/servers.js'
import { rawReplies, repliesWhileClosing } from './raw-requests.js'

/** Recorded from the server of version 0.1.0. */
const released = JSON.parse(readFileSync(new URL('released-replies.json', import.meta.url), 'utf8'))

test('odd requests get the released replies, byte for byte', async () => {
  const { url } = await serve()
  expect(await rawReplies(url, TOKEN)).toEqual(released.requests)
})

test('a closing server finishes a write, and refuses the next request on its connection', async () => {
  const server = await serve()
  await server.store.write(MARKER, new Uint8Array(1))
  expect(await repliesWhileClosing(server, TOKEN)).toBe(released.closing)
})
