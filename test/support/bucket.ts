import { vi } from 'vitest'
import { fileWith } from './servers.js'

export const SECRET = 'secret-key-for-tests'

export const keysFile = (id) => `[default]\naws_access_key_id = ${id}\naws_secret_access_key = ${SECRET}\n`

/** Hides this machine's AWS settings and proxies, and leaves the SDK no address but a closed port on loopback. */
export function isolateAws() {
  for (const name of Object.keys(process.env)) if (/^AWS_|_proxy$/i.test(name)) vi.stubEnv(name, undefined)
  for (const name of ['AWS_CONFIG_FILE', 'AWS_SHARED_CREDENTIALS_FILE']) vi.stubEnv(name, fileWith(''))
  vi.stubEnv('AWS_EC2_METADATA_DISABLED', 'true')
  vi.stubEnv('AWS_ENDPOINT_URL', 'http://127.0.0.1:1')
  vi.stubEnv('AWS_ACCESS_KEY_ID', 'FIRST')
  vi.stubEnv('AWS_SECRET_ACCESS_KEY', SECRET)
}

/** The key, the region and the time of a request's signature. */
export function signatureOf({ headers }) {
  const [, key, region] = /Credential=([^/]+)\/\d+\/([\w-]+)/.exec(headers.authorization)
  return { key, region, time: Date.parse(headers['x-amz-date'].replace(/^(....)(..)(..T..)(..)/, '$1-$2-$3:$4:')) }
}

/** A handler for a bucket in memory. `refuse` may give `[status, code, headers, message]` for a request. */
export function bucketHandler(refuse = () => undefined) {
  const objects = new Map()
  return async (req, res) => {
    const body = Buffer.concat(await req.toArray().catch(() => []))
    const fail = (status, code, headers = {}, message = '') =>
      res.writeHead(status, headers).end(`<Error><Code>${code}</Code><Message>${message}</Message></Error>`)
    const refusal = refuse(req)
    if (refusal) return fail(...refusal)
    const url = new URL(req.url, 'http://127.0.0.1')
    const key = url.pathname.split('/').slice(2).join('/')
    if (req.method === 'PUT') return objects.set(key, body) && res.writeHead(200, { etag: '"x"' }).end()
    if (req.method === 'DELETE') return res.writeHead(204).end(void objects.delete(key))
    if (key === '') {
      const listed = [...objects].filter(([name]) => name.startsWith(url.searchParams.get('prefix')))
      const entries = listed.map(
        ([name, { length }]) => `<Contents><Key>${name}</Key><Size>${length}</Size></Contents>`,
      )
      return res.end(`<ListBucketResult><IsTruncated>false</IsTruncated>${entries.join('')}</ListBucketResult>`)
    }
    const object = objects.get(key)
    if (!object) return fail(404, 'NoSuchKey')
    const [first, last] = req.headers.range.match(/\d+/g).map(Number)
    const part = object.subarray(first, last + 1)
    res.writeHead(206, { 'content-range': `bytes ${first}-${first + part.length - 1}/${object.length}` }).end(part)
  }
}
