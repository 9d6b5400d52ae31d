// Runs one of the command's bundles from the bytecode that the build saved for it, which spares V8 a third of a start.
import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { Script } from 'node:vm'
import { crc32 } from 'node:zlib'

/** Damaged bytecode would crash V8, so a checksum follows it. */
const SUM_BYTES = 4

/** V8 checks little more than its own version, so bytecode is kept for one build of Node. Any other compiles afresh. */
function bytecodePath(bundle: string): string {
  return `${bundle}.${process.version}-${process.platform}-${process.arch}-${statSync(process.execPath).size}.bytecode`
}

/** A script has no `import()` of its own, so the build gives it another name in a bundle, and it is handed in. */
function compile(bundle: string, cachedData?: Buffer): Script {
  const source = `(function (require, __filename, importModule) {${readFileSync(bundle, 'utf8')}\n})`
  return new Script(source, { filename: bundle, cachedData })
}

export function saveBytecode(bundle: string): void {
  const [bytecode, sum] = [compile(bundle).createCachedData(), Buffer.alloc(SUM_BYTES)]
  sum.writeUInt32LE(crc32(bytecode))
  writeFileSync(bytecodePath(bundle), Buffer.concat([bytecode, sum]))
}

function savedBytecode(bundle: string): Buffer | undefined {
  try {
    const file = readFileSync(bytecodePath(bundle))
    const bytecode = file.subarray(0, -SUM_BYTES)
    return crc32(bytecode) === file.readUInt32LE(bytecode.length) ? bytecode : undefined
  } catch {
    return undefined
  }
}

export function runBundle(bundle: string): void {
  compile(bundle, savedBytecode(bundle)).runInThisContext()(
    createRequire(bundle),
    bundle,
    (name: string) => import(name),
  )
}
