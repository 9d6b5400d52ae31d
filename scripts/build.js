// Installs and builds whatever is missing or outdated. Plain JavaScript, because it runs before anything is installed.
import { spawnSync } from 'node:child_process'
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'

process.chdir(fileURLToPath(new URL('..', import.meta.url)))

/**
 * Runs a command with its output on standard error, and stops the build if it fails.
 * @param {string} command
 * @param {string[]} args
 */
function run(command, args) {
  const shell = process.platform === 'win32' && command === 'npm'
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2], shell })
  if (status === 0) return
  console.error(`The build stopped at: ${command} ${args.join(' ')}${error ? ` (${error.message})` : ''}`)
  process.exit(status ?? 1)
}

/**
 * Runs the command of an installed package.
 * @param {string} name
 * @param {string} command
 * @param {string[]} args
 */
function runTool(name, command, args) {
  const folder = join('node_modules', name)
  const { bin } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))
  run(process.execPath, [join(folder, bin[command]), ...args])
}

/**
 * The time of the latest change at or under the paths, or 0 if none exists.
 * @param {string[]} paths
 * @returns {number}
 */
function changedAt(paths) {
  const times = paths.filter(existsSync).map((path) => {
    const stat = statSync(path)
    const children = stat.isDirectory() ? readdirSync(path).map((name) => join(path, name)) : []
    return Math.max(stat.mtimeMs, changedAt(children))
  })
  return Math.max(0, ...times)
}

/**
 * Leaves out the operations of `Vault` that a plain `ls` never calls, so that it starts quickly.
 * @type {import('esbuild').Plugin}
 */
const listingOnly = {
  name: 'listing-only',
  setup(build) {
    const filter =
      /^\.\.\/snapshots\/|^\.\/(audit\/|files\/|packs\/|gc\/|recover\/|repair\/|deposit\/|folder\/(create|lock)|watch)/
    build.onResolve({ filter }, ({ importer }) =>
      importer.endsWith(join('vault', 'vault.ts')) ? { path: 'operations', namespace: 'omitted' } : undefined,
    )
    build.onLoad({ filter: /^/, namespace: 'omitted' }, () => ({ contents: 'module.exports = {}' }))
  },
}

const installing = process.env.npm_lifecycle_event === 'prepare'
const lockChanged = changedAt(['package-lock.json']) > changedAt(['node_modules/.package-lock.json']) + 5000
if (!existsSync('node_modules/typescript') || (lockChanged && !installing)) {
  run('npm', ['ci', '--ignore-scripts', '--include=dev', '--no-audit', '--no-fund'])
}

const addons = readdirSync('.').filter((name) => name.endsWith('.node'))
if (changedAt(['crates', '.cargo', 'Cargo.toml', 'Cargo.lock']) > changedAt(addons)) {
  if (spawnSync('cargo', ['--version']).status !== 0) {
    console.error(
      'Building tallystick from source needs a C compiler and Rust 1.89 or newer, and cargo is not on PATH.',
    )
    process.exit(1)
  }
  const places = ['--manifest-path', 'crates/addon/Cargo.toml', '--package-json-path', 'package.json', '-o', '.']
  runTool('@napi-rs/cli', 'napi', ['build', '--release', '--platform', '--no-js', ...places])
}

if (changedAt(['src', 'index.d.ts', 'tsconfig.json', 'tsconfig.build.json']) > changedAt(['dist/cli'])) {
  rmSync('dist', { recursive: true, force: true })
  runTool('typescript', 'tsc', ['-p', 'tsconfig.build.json', '--noEmitOnError'])
  const { build, transform } = await import('esbuild')
  /** @type {import('esbuild').BuildOptions} */
  const options = {
    outdir: 'dist/cli',
    outExtension: { '.js': '.cjs' },
    bundle: true,
    packages: 'external',
    platform: 'node',
    target: 'node20.19',
    // The bundles lie as deep in dist/ as the modules that find the addon and package.json by a relative URL.
    define: { 'import.meta.url': 'bundleUrl' },
    banner: { js: "'use strict'\nconst bundleUrl = require('node:url').pathToFileURL(__filename).href" },
  }
  await build({ ...options, entryPoints: ['src/cli/bin.ts', 'src/cli/entry-all.ts'] })
  await build({ ...options, entryPoints: ['src/cli/entry-list.ts'], plugins: [listingOnly] })
  // Node runs this file as it is, before any loader of TypeScript is at hand.
  const { code } = await transform(readFileSync('src/cli/bundles.ts', 'utf8'), { loader: 'ts' })
  const { saveBytecode } = await import(`data:text/javascript,${encodeURIComponent(code)}`)
  for (const bundle of ['dist/cli/entry-all.cjs', 'dist/cli/entry-list.cjs']) {
    writeFileSync(bundle, readFileSync(bundle, 'utf8').replace(/\bimport\("/g, 'importModule("'))
    saveBytecode(resolve(bundle))
  }
  chmodSync('dist/cli/bin.cjs', 0o755)
}
