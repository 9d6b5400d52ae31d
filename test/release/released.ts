import { existsSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'

export const TODAY = fileURLToPath(new URL('../..', import.meta.url))
const named = process.env.TALLYSTICK_RELEASED
const root = named ? resolve(named) : join(TODAY, '.released', 'built')
const built = existsSync(join(root, 'dist/cli/bin.cjs'))
if (named && !built) throw new Error(`TALLYSTICK_RELEASED names ${root}, which holds no built release`)

/** The folder of the built release, or undefined if there is none. */
export const RELEASED = built ? root : undefined
