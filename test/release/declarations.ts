// A build's type declarations. Run with a build's folder, this prints the record of those that its exports lead to.
import { existsSync, readFileSync } from 'node:fs'
import { join, posix } from 'node:path'
import { fileURLToPath } from 'node:url'

/** The entry points, and each file's text without comments or private members, so that classes compare by their shape. */
export function declarationsOf(root) {
  const { exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
  const entries = Object.values(exports).flatMap(({ types }) => (types ? [posix.normalize(types)] : []))
  const files = {}
  const visit = (name) => {
    if (name in files || !existsSync(join(root, name))) return
    files[name] = readFileSync(join(root, name), 'utf8').replace(/\/\*\*[\s\S]*?\*\/\s*|^\s*#?private\b.*;$/gm, '')
    for (const [, path] of files[name].matchAll(/['"](\.[^'"]*)\.js['"]/g))
      visit(posix.join(name, '..', `${path}.d.ts`))
  }
  entries.forEach(visit)
  return { entries, files }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  console.log(JSON.stringify(declarationsOf(process.argv[2]), null, 1))
}
