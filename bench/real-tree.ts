// A real folder, stored and restored by the command and by restic.
import { existsSync, readdirSync, realpathSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { alternate, figure, notice, ratio, type Section, type Timed, versionOf } from './harness.js'
import { cache, discard, run as exec, initVault, inScratch, MiB, objectSizes, sum, tallystick } from './workbench.js'

export function fileSizes(folder: string): number[] {
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => statSync(join(entry.parentPath, entry.name)).size)
}

export function chooseTree(quick: boolean): { path: string; label: string } | undefined {
  const given = process.env.TALLYSTICK_BENCH_TREE
  if (given) return { path: realpathSync(given), label: 'The folder named by TALLYSTICK_BENCH_TREE' }
  const root = versionOf('go', 'env', 'GOROOT')
  if (!root || !existsSync(root)) return undefined
  const label = `${quick ? 'A part of the' : 'The'} installation of ${versionOf('go', 'env', 'GOVERSION')}`
  return { path: realpathSync(quick ? join(root, 'src', 'net') : root), label }
}

export async function realTree(quick: boolean): Promise<Section[]> {
  const tree = chooseTree(quick)
  if (!tree) return [notice('a real tree', 'Go is not on PATH, and TALLYSTICK_BENCH_TREE names no folder.')]
  const peer = versionOf('restic', 'version')
  const rounds = quick ? 1 : 5
  const sizes = fileSizes(tree.path)

  return inScratch(async (root) => {
    const [ours, theirs, out] = [join(root, 'ours'), join(root, 'theirs'), join(root, 'out')]
    const [vault, repository] = [join(ours, 'vault'), join(theirs, 'repository')]
    const env = { ...process.env, RESTIC_PASSWORD: 'benchmark', RESTIC_CACHE_DIR: join(theirs, 'cache') }
    const restic = (...args: string[]): string =>
      exec('restic', ['-q', '-r', repository, ...args], { env, cwd: tree.path })
    const race = (own: Omit<Timed, 'name'>, other: Omit<Timed, 'name'>): Promise<number[]> =>
      alternate([{ name: 'tallystick', ...own }, ...(peer ? [{ name: 'restic', ...other }] : [])], { rounds })
    const afresh = (folder: string, init: () => unknown) => (): void => {
      discard(folder)
      init()
      discard()
      cache(tree.path)
    }
    const fromCache = (folder: string) => (): void => {
      discard(out)
      cache(folder)
    }
    const compare = (): string => exec('diff', ['-r', '--no-dereference', tree.path, out])

    const storing = await race(
      { before: afresh(ours, () => initVault(ours, 4, 2)), run: () => tallystick(vault, 'put', tree.path, 'tree') },
      { before: afresh(theirs, () => restic('init')), run: () => restic('backup', '.') },
    )
    const restoring = await race(
      { before: fromCache(ours), run: () => tallystick(vault, 'get', 'tree', out), after: compare },
      { before: fromCache(theirs), run: () => restic('restore', 'latest', '--target', out), after: compare },
    )
    const held = [objectSizes(ours), ...(peer ? [fileSizes(repository)] : [])]
    const row = (label: string, [own, other]: readonly (string | undefined)[], last = ''): string[] => [
      label,
      own ?? '',
      other ?? 'absent',
      last,
    ]
    const timeRow = (label: string, times: readonly number[]): string[] =>
      row(
        label,
        times.map((ms) => figure(ms / 1000)),
        times[1] ? ratio((times[0] ?? 0) / times[1]) : '',
      )
    return [
      {
        title: 'A real folder, 4+2',
        note:
          `${tree.label}: ${sizes.length.toLocaleString('en-US')} files, ${figure(sum(sizes) / MiB)} MiB. Times are of whole ` +
          `commands on cached files, the median of ${rounds} in turns, and every restored folder is compared with the source. ` +
          `restic keeps one compressed copy, and the vault one and a half that are not compressed.${peer ? ` The peer is ${peer}.` : ''}`,
        columns: ['', 'tallystick', 'restic', 'tallystick ÷ restic'],
        rows: [
          timeRow('Store, s', storing),
          timeRow('Restore, s', restoring),
          row(
            'Objects, on all stores together',
            held.map(({ length }) => length.toLocaleString('en-US')),
          ),
          row(
            "Their bytes ÷ the files' bytes",
            held.map((objects) => ratio(sum(objects) / sum(sizes))),
          ),
        ],
      },
      ...(peer ? [] : [notice('restic', 'It is not on PATH.')]),
    ]
  })
}
