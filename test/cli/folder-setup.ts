import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join, sep } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { commandIn, start } from '../support/cli.js'
import { directoryVault } from '../support/vault.js'

const PRELOAD = fileURLToPath(new URL('faulty-disk.cjs', import.meta.url))

/** An empty vault, the command, and ways to fill and to read both the vault and the disk. */
export async function folderSetup(options = {}) {
  const { root, vault } = await directoryVault(options)
  const at = (...parts) => join(root, ...parts)
  const preloaded = { TALLYSTICK_VAULT: 'vault', NODE_OPTIONS: `--require ${JSON.stringify(PRELOAD)}` }
  const runWith = (env, args) => start(args, { cwd: root, env: { ...preloaded, ...env } }).done
  return {
    vault,
    at,
    run: commandIn(root),
    runFaulty: (faults, ...args) => runWith({ FAULTS: JSON.stringify(faults) }, args),
    runFolding: (folder, ...args) => runWith({ FOLDING: folder }, args),
    write(files) {
      for (const [path, content] of Object.entries(files)) {
        mkdirSync(dirname(at(path)), { recursive: true })
        writeFileSync(at(path), content)
      }
    },
    /** Stores each name later than the one before. A file holds its own name. */
    async store(...names) {
      for (const name of names) {
        const { storedAt } = await vault.put(name, Buffer.from(name.endsWith('/') ? '' : name), { overwrite: true })
        while (Date.now() <= Date.parse(storedAt)) await setTimeout(1)
      }
    },
    /** Each path below a folder, with its text, or null for a folder. */
    contents: (folder) =>
      Object.fromEntries(
        readdirSync(at(folder), { recursive: true }).map((path) => [
          path.replaceAll(sep, '/'),
          statSync(at(folder, path)).isFile() ? readFileSync(at(folder, path), 'utf8') : null,
        ]),
      ),
  }
}

export const namesOf = (entries) => entries.map(({ name }) => name).sort()
