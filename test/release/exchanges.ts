// A fixed conversation between a store's client and a server. Run with a build's folder, this prints the record of it.
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { createServer } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'

const token = 'owner-token-for-tests-0123456789abcdef'
const load = (root, path) => import(pathToFileURL(join(root, 'dist', path)).href)

/** Has a build's client talk to `answer`, and returns what the client made of the replies. */
export async function converse(root, answer) {
  const server = createServer(async (req, res) => {
    const { range, 'content-type': type } = req.headers
    const headers = { ...(range && { range }), ...(type && { 'content-type': type }) }
    const body = Buffer.concat(await req.toArray()).toString('base64')
    const reply = await answer({ method: req.method, path: req.url, headers, body })
    res.writeHead(reply.status, reply.headers).end(Buffer.from(reply.body, 'base64'))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  process.env.EXCHANGE_TOKEN = token
  const { openStore } = await load(root, 'index.js')
  const store = await openStore(`http://127.0.0.1:${server.address().port}?token-env=EXCHANGE_TOKEN`)
  try {
    const into = Buffer.alloc(4)
    const listed = []
    await store.write('marker', Buffer.from('a store takes nothing else before its marker'))
    await store.write('folder/one', Buffer.from('the only copy'))
    const size = await store.read('folder/one', 4, into)
    for await (const { name, bytes } of store.list('folder/')) listed.push([name, bytes])
    await store.delete('folder/one')
    return { size, read: into.toString(), listed, gone: (await store.read('folder/one', 0, into)) === undefined }
  } finally {
    await store.close?.()
    server.close()
  }
}

/** Gives `use` a function that puts a request to a build's server. */
export async function withServer(root, use) {
  const store = mkdtempSync(join(tmpdir(), 'tallystick-test-'))
  const server = await (await load(root, 'server/index.js')).startServer({ store, token, port: 0 })
  try {
    return await use(async ({ method, path, headers, body }) => {
      const reply = await fetch(new URL(path, server.url), {
        method,
        headers: { ...headers, authorization: `Bearer ${token}` },
        body: body ? Buffer.from(body, 'base64') : undefined,
      })
      const kept = [...reply.headers].filter(([name]) => !/^(date|connection|keep-alive|transfer-encoding)$/.test(name))
      return {
        status: reply.status,
        headers: Object.fromEntries(kept),
        body: Buffer.from(await reply.arrayBuffer()).toString('base64'),
      }
    })
  } finally {
    await server.close()
    rmSync(store, { recursive: true })
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const exchanges = []
  await withServer(process.argv[2], (send) =>
    converse(process.argv[2], async (request) => {
      const reply = await send(request)
      exchanges.push({ request, reply })
      return reply
    }),
  )
  console.log(JSON.stringify(exchanges, null, 1))
}
