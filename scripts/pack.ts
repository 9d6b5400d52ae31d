// Packs a release into npm/: one tarball for each addon, and the package without any addon, which has those as optional
// dependencies. It takes the addons in the folder that is named, or else builds this machine's. It publishes nothing.
import { execFileSync, execSync } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

function pack(folder: string): void {
  cpSync('LICENSE', join(folder, 'LICENSE'))
  execSync('npm pack --silent --pack-destination ..', { cwd: folder, stdio: 'inherit' })
}

/** The folder that has this machine's addon, fit for a release. */
function ownAddon(): string {
  if (!existsSync(`tallystick.linux-${process.arch}-gnu.node`)) return '.'
  const folder = join('target', 'release-addon')
  execFileSync(process.execPath, ['scripts/release-addon.js', folder], { stdio: 'inherit' })
  return folder
}

const addons = process.argv[2] ?? ownAddon()
if (!readdirSync(addons).some((name) => /^tallystick\..*\.node$/.test(name))) throw new Error(`${addons} has no addon.`)

rmSync('npm', { recursive: true, force: true })
execSync('napi create-npm-dirs', { stdio: 'ignore' })
const { scripts, devDependencies, overrides, ...manifest } = JSON.parse(readFileSync('package.json', 'utf8'))

const optionalDependencies: Record<string, string> = {}
for (const platform of readdirSync('npm')) {
  const addon = `tallystick.${platform}.node`
  if (!existsSync(join(addons, addon))) continue
  cpSync(join(addons, addon), join('npm', platform, addon))
  pack(join('npm', platform))
  optionalDependencies[`tallystick-${platform}`] = manifest.version
}

const main = join('npm', 'tallystick')
const files: string[] = manifest.files.filter((pattern: string) => pattern !== '*.node')
mkdirSync(main)
for (const path of [...files, 'README.md']) cpSync(path, join(main, path), { recursive: true })
writeFileSync(join(main, 'package.json'), `${JSON.stringify({ ...manifest, files, optionalDependencies }, null, 2)}\n`)
pack(main)
