import { once } from 'node:events'
import { connect } from 'node:net'

/** Opens a connection. `reply` is all that the server sends before it closes, without the dates. */
export async function rawConnection(url) {
  const socket = connect(Number(new URL(url).port), '127.0.0.1')
  let text = ''
  socket.on('data', (chunk) => (text += chunk)).on('error', () => {})
  const reply = new Promise((resolve) => socket.on('close', () => resolve(text.replace(/^Date: .*\r\n/gm, ''))))
  await once(socket, 'connect')
  return { socket, reply }
}

/** Requests by name, to be sent in order to the server of an empty store. */
export function rawRequests(token) {
  const owner = `Authorization: Bearer ${token}\r\n`
  const request = (line, headers = owner, body = '') =>
    `${line} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n${headers}\r\n${body}`
  const put = (headers, body) => request('PUT /v1/objects/a/b', owner + headers, body)
  const names = ['', 'a/b', 'a%2Fb', 'a%252Fb', '%61/b', 'a/b/', 'a//b', '/a/b', 'a/../a/b', 'a/%2e%2e/b', 'a/b?x=%']
  names.push('a/b#x', 'a/b;x', 'a\\b', '%', '%zz', '%ff', '%00', '%C3%A9', 'a+b', '*', 'absent', 'x'.repeat(300))
  const queries = ['', 'prefix', 'prefix=z', 'prefix=a%2F', 'prefix=a&prefix=b', '%70refix=z', 'prefix=%', 'prefix=a+b']
  queries.push('prefix=%ff', 'prefix[]=z', '?prefix=z', 'prefix=a#b', 'x=1&prefix=z', 'prefix==')
  const targets = ['/', '*', '/health', '/health/', '//health', '/HEALTH', '/%68ealth', '/health?%', '/health#x']
  targets.push('/v1%2Fobjects', '/v1/objects%2Fa/b', '/v1/objectsx', '/v1/objects#prefix=z', '/v1/proofs', '/./health')
  targets.push('http://localhost/health', 'HTTPS://localhost:1/v1/objects?prefix=z', 'http://localhost', 'health')
  targets.push('http:///health', 'ftp://localhost/health', 'http://localhost/health#x', 'http://localhost:99999/health')
  const methods = ['HEAD', 'OPTIONS', 'PATCH', 'POST', 'TRACE', 'PROPFIND', 'PURGE', 'BREW', 'get', 'CONNECT']
  const lines = [
    ...names.map((name) => `GET /v1/objects/${name}`),
    ...queries.map((query) => `GET /v1/objects?${query}`),
    ...targets.map((target) => `GET ${target}`),
    ...methods.map((method) => `${method} /v1/objects/a/b`),
    ...['HEAD /health', 'OPTIONS *', 'PUT /v1/objects', 'DELETE /v1/objects/', 'POST /v1/proofs'],
  ]
  const anonymous = ['GET /health', 'HEAD /health', 'GET /metrics', 'GET /%', 'GET /nothing', 'DELETE /v1/objects/a/b']
  return {
    marker: request('PUT /v1/objects/marker', `${owner}Content-Length: 1\r\n`, 'm'),
    write: put('Content-Length: 5\r\nContent-Type: ;;\r\n', 'hello'),
    'write after 100 Continue': put('Content-Length: 5\r\nExpect: 100-continue\r\n', 'hello'),
    ...Object.fromEntries(lines.map((line) => [line.slice(0, 60), request(line)])),
    ...Object.fromEntries(anonymous.map((line) => [`${line} without a token`, request(line, '')])),
    'unknown expectation': put('Content-Length: 0\r\nExpect: more\r\n'),
    'chunked body': put('Transfer-Encoding: chunked\r\n', '0\r\n\r\n'),
    'two lengths': put('Content-Length: 1\r\nContent-Length: 2\r\n'),
    'oversized body': put('Content-Length: 99999999999\r\n'),
    'oversized header': request('GET /health', `X: ${'x'.repeat(9000)}\r\n`),
    'oversized target': request(`GET /${'x'.repeat(9000)}`),
    'malformed challenge': request('POST /v1/challenges', `${owner}Content-Length: 1\r\n`, '{'),
    range: request('GET /v1/objects/a/b', `${owner}Range: bytes=1-2\r\n`),
    'Accept-Version': request('GET /health', 'Accept-Version: 2\r\n'),
    upgrade: request('GET /health', 'Connection: upgrade\r\nUpgrade: websocket\r\n'),
    'no Host': 'GET /health HTTP/1.1\r\n\r\n',
    'HTTP/1.0': 'GET /health HTTP/1.0\r\n\r\n',
    'not HTTP': 'hello\r\n\r\n',
    pipelined: `GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n${request('GET /v1/objects/a/b')}`,
    delete: request('DELETE /v1/objects/a/b'),
  }
}

export async function rawReplies(url, token) {
  const replies = {}
  for (const [name, text] of Object.entries(rawRequests(token))) {
    const { socket, reply } = await rawConnection(url)
    socket.write(text)
    replies[name] = await reply
  }
  return replies
}

/** What a connection receives if the server closes during its write, and it then sends another request. */
export async function repliesWhileClosing(server, token) {
  const { socket, reply } = await rawConnection(server.url)
  const headers = `Host: localhost\r\nAuthorization: Bearer ${token}\r\nContent-Length: 2\r\nExpect: 100-continue`
  socket.write(`PUT /v1/objects/late HTTP/1.1\r\n${headers}\r\n\r\n`)
  await once(socket, 'data')
  const closed = server.close()
  await new Promise((resolve) => setTimeout(resolve, 20))
  socket.write('abGET /health HTTP/1.1\r\nHost: localhost\r\n\r\n')
  await closed
  return reply
}
