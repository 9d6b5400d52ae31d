import { parse } from 'node:querystring'
import type { Route } from './routes.js'

export interface Match {
  readonly route: Route
  /** See `Route.handle`. A repeated `prefix` gives an array, which the handler refuses. */
  readonly argument: unknown
}

/** Undefined if an escape is malformed. */
function decoded(text: string): string | undefined {
  try {
    return decodeURIComponent(text)
  } catch {
    return undefined
  }
}

/** A client may send a whole URL, as it would to a proxy. This removes its scheme and host, if they are valid. */
function withoutOrigin(target: string): string {
  const isUrl = /^https?:\/\/[^/?]/i.test(target) && !target.includes('#') && URL.canParse(target)
  return isUrl ? target.replace(/^https?:\/\/[^/?]+/i, '') : target
}

/**
 * Finds the route for a request line. The path is taken as it was sent: `URL` would resolve "..", and so turn an
 * invalid name into that of another object.
 */
export function findRoute(routes: readonly Route[], method: string | undefined, target: string): Match | undefined {
  const [, path = '', query = ''] = /^([^?#]*).?(.*)$/s.exec(withoutOrigin(target)) ?? []
  if (decoded(path) === undefined) return undefined
  // Splitting comes before decoding, so that an escaped slash cannot stand for one of the route's own.
  const segments = path.split('/').map(decodeURIComponent)
  for (const route of routes) {
    if (route.method !== method) continue
    const pattern = route.path.split('/')
    const isOpenEnded = pattern.at(-1) === '*'
    if (isOpenEnded ? segments.length < pattern.length : segments.length !== pattern.length) continue
    if (!pattern.every((part, index) => part === '*' || part === segments[index])) continue
    if (isOpenEnded) return { route, argument: segments.slice(pattern.length - 1).join('/') }
    const options = { maxKeys: 0, decodeURIComponent: (text: string): string => decoded(text) ?? text }
    return { route, argument: parse(query, '&', '=', options).prefix }
  }
  return undefined
}
