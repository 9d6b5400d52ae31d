import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { converse, withServer } from './exchanges.js'
import { TODAY } from './released.js'

const recorded = JSON.parse(readFileSync(join(TODAY, 'test/fixtures/release/exchanges.json'), 'utf8'))

test("today's server answers the released client's requests as the released server did", () =>
  withServer(TODAY, async (send) => {
    for (const { request, reply } of recorded) expect(await send(request), request.path).toMatchObject(reply)
  }))

test("today's client asks what the released one did, and understands the released server's replies", async () => {
  const asked = []
  const result = await converse(
    TODAY,
    (request) => recorded[asked.push(request) - 1]?.reply ?? { status: 400, body: '' },
  )
  expect(asked).toEqual(recorded.map(({ request }) => request))
  expect(result).toEqual({ size: 13, read: 'only', listed: [['folder/one', 13]], gone: true })
})
