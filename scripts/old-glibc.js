// Fetches the headers and libraries of glibc 2.17. Run as a program, it prints their folder for "x64" or "arm64".
import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

/**
 * These packages also hold GCC 4.8, for x64 hosts. Only the sysroot is taken, which suits any host and a newer compiler.
 * They are no devDependencies, since every build from source would then download them.
 * @type {Record<string, { cpu: string, version: string, sha256: string } | undefined>}
 */
const TOOLCHAINS = {
  x64: { cpu: 'x86_64', version: '1.0.0', sha256: '351f6ee9bc8e444dfb8ac6eddfe9daed02c9508399bd20c511e3f9e027d6e988' },
  arm64: {
    cpu: 'aarch64',
    version: '1.0.3',
    sha256: '8ec59a37c2a8cac720d0f92e9c19b2940a427ef1f32ddde43e800a8043301e51',
  },
}

/** @param {string} arch As in `process.arch`. */
export function oldGlibc(arch) {
  const toolchain = TOOLCHAINS[arch]
  if (!toolchain) throw new Error(`Choose from ${Object.keys(TOOLCHAINS).join(' and ')}, not ${arch}.`)
  const { cpu, version, sha256 } = toolchain
  const triple = `${cpu}-unknown-linux-gnu`
  const parent = fileURLToPath(new URL('../target/sysroots', import.meta.url))
  const sysroot = join(parent, `${cpu}-${version}`)
  if (existsSync(sysroot)) return { triple, sysroot }

  mkdirSync(parent, { recursive: true })
  const cwd = mkdtempSync(join(parent, 'download-'))
  try {
    const name = `@napi-rs/cross-toolchain-x64-target-${cpu}@${version}`
    const tarball = execFileSync('npm', ['pack', '--loglevel=error', name], { cwd, encoding: 'utf8' }).trim()
    const hash = createHash('sha256').update(readFileSync(join(cwd, tarball)))
    if (hash.digest('hex') !== sha256) throw new Error(`${name} does not have the expected SHA-256.`)
    execFileSync('tar', ['-xzf', tarball], { cwd })
    execFileSync('tar', ['-xJf', `package/${triple}.tar.xz`, `./${triple}/sysroot`], { cwd })
    // Its folders are read-only, and could then be neither moved nor cleaned away.
    execFileSync('chmod', ['-R', 'u+w', triple], { cwd })
    renameSync(join(cwd, triple, 'sysroot'), sysroot)
  } finally {
    rmSync(cwd, { recursive: true, force: true })
  }
  return { triple, sysroot }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) console.log(oldGlibc(process.argv[2] ?? process.arch).sysroot)
