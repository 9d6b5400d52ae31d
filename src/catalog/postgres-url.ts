// Edits the options of a PostgreSQL URL as text. `URL` refuses some that pg takes, such as one with a user and no host.
import { absolutePath, splitAt } from '../stores/location-parts.js'

const FILE_OPTIONS = ['sslrootcert', 'sslcert', 'sslkey', 'sslcrl']

/** Replaces each `name=value` by what `change` gives, and removes it for an empty string. */
function mapOptions(url: string, change: (name: string, value: string, pair: string) => string): string {
  const [address, query] = splitAt(url, '?')
  const pairs = query.split('&').map((pair) => {
    const [[name, value] = ['', '']] = new URLSearchParams(pair)
    return change(name, value, pair)
  })
  const kept = pairs.filter(Boolean).join('&')
  return kept ? `${address}?${kept}` : address
}

/** Takes out the options for TLS, to which pg would give meanings of its own. */
export function splitTlsOptions(url: string): { rest: string; options: ReadonlyMap<string, string> } {
  const options = new Map<string, string>()
  const rest = mapOptions(url, (name, value, pair) => {
    if (!name.startsWith('ssl')) return pair
    if (value) options.set(name, value)
    return ''
  })
  return { rest, options }
}

export function withAbsoluteFiles(url: string): string {
  return mapOptions(url, (name, value, pair) => {
    if (!FILE_OPTIONS.includes(name) || value === '' || (name === 'sslrootcert' && value === 'system')) return pair
    return `${name}=${encodeURIComponent(absolutePath(value)).replaceAll('%2F', '/')}`
  })
}
