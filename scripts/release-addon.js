// Builds a release's addon for Linux with glibc. An ordinary build needs a glibc as new as that of the machine that made it.
// Usage: node scripts/release-addon.js FOLDER [x64|arm64]
import { execFileSync } from 'node:child_process'
import { copyFileSync, mkdirSync, rmSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { oldGlibc } from './old-glibc.js'

const [folder, arch = process.arch] = process.argv.slice(2)
if (folder === undefined) {
  console.error('Usage: node scripts/release-addon.js FOLDER [x64|arm64]')
  process.exit(2)
}
const root = fileURLToPath(new URL('..', import.meta.url))
const { triple, sysroot } = oldGlibc(arch)
const compiler = arch === process.arch ? 'gcc' : `${triple.replace('-unknown', '')}-gcc`
const ownHeaders = execFileSync(compiler, ['-print-file-name=include'], { encoding: 'utf8' }).trim()

// Debian's cross compilers look in their own glibc before the sysroot, so each folder is named outright.
const compileFlags = ['-nostdinc', '-isystem', ownHeaders, '-isystem', `${sysroot}/usr/include`]
// Without "-z defs", a function that the old glibc lacks would be missed only when the addon is loaded.
const linkFlags = [
  `--sysroot=${sysroot}`,
  `-B${sysroot}/usr/lib`,
  `-L${sysroot}/usr/lib`,
  `-L${sysroot}/lib`,
  '-Wl,-z,defs',
]

const key = triple.replaceAll('-', '_')
const targetFolder = resolve(root, process.env.CARGO_TARGET_DIR ?? 'target')
const env = {
  ...process.env,
  [`CC_${key}`]: compiler,
  [`CFLAGS_${key}`]: compileFlags.map((flag) => `'${flag.replaceAll("'", `'\\''`)}'`).join(' '),
  CC_SHELL_ESCAPED_FLAGS: '1',
  ...(arch === process.arch ? {} : { [`CARGO_TARGET_${key.toUpperCase()}_LINKER`]: compiler }),
}
const what = [
  '--release',
  '--locked',
  '--package',
  'tallystick-addon',
  '--target',
  triple,
  '--target-dir',
  targetFolder,
]
execFileSync('cargo', ['rustc', ...what, '--', ...linkFlags.map((flag) => `-Clink-arg=${flag}`)], {
  cwd: root,
  env,
  stdio: ['ignore', 2, 2],
})

const addon = join(folder, `tallystick.linux-${arch}-gnu.node`)
mkdirSync(folder, { recursive: true })
// Writing into an addon that a process has loaded would crash that process.
rmSync(addon, { force: true })
copyFileSync(join(targetFolder, triple, 'release', 'libtallystick_addon.so'), addon)
