import { readdirSync, readFileSync } from 'node:fs'
import { posix } from 'node:path'

/** Each source file under `root`, with the others that it imports: statically, lazily, or only for their types. */
export function importsUnder(root) {
  const files = readdirSync(root, { recursive: true }).map((file) => file.replaceAll('\\', '/'))
  const targetsOf = (file) =>
    [...readFileSync(`${root}/${file}`, 'utf8').matchAll(/(?:from |import ?\(?)'(\.[^']*)\.js'/g)]
      .map(([, path]) => `${posix.join(posix.dirname(file), path)}.ts`)
      .filter((target) => !target.startsWith('../'))
  return new Map(files.filter((file) => file.endsWith('.ts')).map((file) => [file, targetsOf(file)]))
}

/** Each cycle of imports, as the files on it. */
export function cyclesIn(imports) {
  const cycles = []
  const done = new Set()
  const visit = (file, path) => {
    if (path.includes(file)) cycles.push([...path.slice(path.indexOf(file)), file])
    if (path.includes(file) || done.has(file)) return
    for (const target of imports.get(file) ?? []) visit(target, [...path, file])
    done.add(file)
  }
  for (const file of imports.keys()) visit(file, [])
  return cycles
}

/** The imports that go to a later layer, and the files that are in none. A file is in the most specific layer that fits. */
export function upwardIn(imports, layers) {
  const layerOf = (file) =>
    layers.indexOf(layers.filter((layer) => file.startsWith(layer)).sort((a, b) => b.length - a.length)[0])
  return [...imports].flatMap(([file, targets]) =>
    layerOf(file) < 0
      ? [`${file} is in no layer`]
      : targets.filter((target) => layerOf(target) > layerOf(file)).map((target) => `${file} imports ${target}`),
  )
}
