import { existsSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { fileURLToPath } from 'node:url'
import type * as Addon from '../../index.js'
import { messageOf, TallystickError } from '../common/errors.js'

function isMusl(): boolean {
  // Cheaper than a process report, which can wait on DNS.
  return existsSync('/proc/self/maps') && readFileSync('/proc/self/maps', 'latin1').includes('ld-musl-')
}

/** The platform's name as napi-rs spells it. */
function platformName(): string {
  const { platform, arch } = process
  if (platform === 'linux') return `linux-${arch}-${isMusl() ? 'musl' : 'gnu'}`
  return platform === 'win32' ? `win32-${arch}-msvc` : `${platform}-${arch}`
}

function load(): typeof Addon {
  const platform = platformName()
  const built = fileURLToPath(new URL(`../../tallystick.${platform}.node`, import.meta.url))
  try {
    return createRequire(import.meta.url)(existsSync(built) ? built : `tallystick-${platform}`)
  } catch (cause) {
    throw new TallystickError(
      'UNSUPPORTED_PLATFORM',
      `The native addon for ${platform} did not load (${messageOf(cause).split('\n')[0]}). ` +
        `Install the package tallystick-${platform}, or build from source with "npm run build".`,
      { cause },
    )
  }
}

/** The raw bindings. Only this folder touches them. */
export const addon: typeof Addon = load()
