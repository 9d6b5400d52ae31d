// The names of standbys: whole new versions of objects, which count for as long as the object's own name is missing.
import { isObjectName } from '../store.js'

/** No object's name begins with "_", and some servers hide names that begin with a dot. */
export const STANDBY_FOLDER = '_standby'
/** A longer name is cut into folders, which keeps each part within what an encrypting remote can take. */
export const PART_LENGTH = 72

const STANDBY = /^([^=]+)=(\d{1,9})=([\w-]{1,80})$/

export interface StandbyName {
  /** The object's. */
  readonly name: string
  /** Of an object's standbys, the highest is the latest. Clocks have no say. */
  readonly rank: number
  /** The name of the temporary file that it was, which tells who wrote it. */
  readonly temporary: string
}

export function standbyPath({ name, rank, temporary }: StandbyName): string {
  const parts = name.replaceAll('/', '_').match(new RegExp(`.{1,${PART_LENGTH}}`, 'g')) ?? []
  return `${STANDBY_FOLDER}/${parts.join('/')}=${rank}=${temporary}`
}

export function parseStandby(path: string): StandbyName | undefined {
  const [, flat, rank, temporary = ''] = STANDBY.exec(path.slice(STANDBY_FOLDER.length + 1)) ?? []
  const name = flat?.replaceAll('/', '').replaceAll('_', '/')
  const standby = isObjectName(name) ? { name, rank: Number(rank), temporary } : undefined
  return standby && standbyPath(standby) === path ? standby : undefined
}
