import { PACK_VERSION } from '../../catalog/records.js'
import { equalText } from '../../common/codec.js'
import { MANIFESTS, type ManifestId, objectName } from '../../stores/vault-objects.js'
import type { Keys } from './keys.js'

/** The folders of objects that belong to a write. Each name there is `<xx>/<write id>-<number>`. */
export const WRITE_FOLDERS: readonly string[] = ['segments/', 'tags/', 'pages/']

const PACK_MANIFESTS = `${MANIFESTS}packs/`

export function pageName(id: string): string {
  return objectName('pages/', id)
}

/** The write that an object belongs to, if it is of that kind. */
export function writeOf(name: string): string | undefined {
  return /^[a-z]+\/[0-9a-f]{2}\/([0-9a-f]{32})-\d+$/.exec(name)?.[1]
}

/** The name ends in a keyed tag, so a listing alone proves that the owner committed that revision. */
export function manifestName(keys: Keys, { file, version, stamp, generation }: ManifestId): string {
  const id = `${file}-${version}-${stamp}-${generation}`
  return objectName(version === PACK_VERSION ? PACK_MANIFESTS : MANIFESTS, `${id}-${keys.tag('manifest name', id)}`)
}

/** The revision that a manifest's name stands for, or `undefined` if the owner never made that name. */
export function parseManifestName(keys: Keys, name: string): ManifestId | undefined {
  const [, file, version, stamp, generation] = /\/([0-9a-f]{32})-(\d+)-(\d+)-(\d+)-[0-9a-f]+$/.exec(name) ?? []
  if (file === undefined) return undefined
  const id = { file, version: Number(version), stamp: Number(stamp), generation: Number(generation) }
  return equalText(manifestName(keys, id), name) ? id : undefined
}
