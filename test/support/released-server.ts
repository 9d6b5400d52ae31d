import { request } from 'node:http'
import { mockServer, serve } from './servers.js'

/** A server of `store` behind a relay, which makes it refuse live challenges as a route that it does not know. */
export async function serveAsReleased(store) {
  const server = await serve({ store })
  const { url, requests } = await mockServer((req, res) => {
    const options = { method: req.method, headers: req.headers, path: req.url.replace('live-challenges', 'unknown') }
    const onward = request(server.url, options, (reply) => reply.pipe(res.writeHead(reply.statusCode, reply.headers)))
    req.pipe(onward.on('error', () => res.destroy()))
  })
  return { url, requests, location: server.location.replace(server.url, url) }
}
