import { createServer } from 'node:http'
import { expect, onTestFinished, test, vi } from 'vitest'
import { Exchange } from '../../src/server/exchange.js'
import { withDeadline } from '../../src/stores/deadline.js'
import { MemoryStore } from '../../src/stores/memory.js'
import { listen } from '../support/servers.js'

test('many reads may share the signal of one request, as those of a proof do, without a warning', async () => {
  const warn = vi.spyOn(process, 'emitWarning')
  onTestFinished(() => warn.mockRestore())
  const store = withDeadline(new MemoryStore(), 10_000)
  const server = createServer(async (request, response) => {
    const { signal } = new Exchange(request, response)
    const reads = Array.from({ length: 16 }, () => store.read('a', 0, new Uint8Array(1), { signal }))
    response.end(String((await Promise.all(reads)).length))
  })
  await listen(server)
  expect(await (await fetch(`http://127.0.0.1:${server.address().port}`)).text()).toBe('16')
  expect(warn).not.toHaveBeenCalled()
})
