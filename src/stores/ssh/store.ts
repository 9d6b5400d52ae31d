import { HttpStore } from '../http.js'
import type { SshLocation } from './location.js'
import { SshTunnel } from './tunnel.js'

/** The tunnel notices a dead connection itself, so a request that waits behind others is left to its deadline. */
const IDLE_MS = 3_600_000

/** A storage server that `ssh` starts. Whoever may log in is its owner, so there is no token. */
export function openSsh(place: SshLocation): HttpStore {
  return new HttpStore('http://stdio', { location: place.url, tunnel: new SshTunnel(place), idleMs: IDLE_MS })
}
