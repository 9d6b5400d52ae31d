import { commandIn } from './command-name.js'
import { type Group, main } from './main.js'

/** The groups of commands, in the order of the help. Only the group that is asked for is loaded. */
const GROUPS: readonly [names: string, load: () => Promise<Group>][] = [
  ['init replace upgrade', () => import('./setup.js')],
  ['recover', () => import('./recover.js')],
  ['key', () => import('./key.js')],
  ['copy', () => import('./copy.js')],
  ['put', () => import('./put.js')],
  ['get', () => import('./get.js')],
  ['ls versions', () => import('./list.js')],
  ['update append insert cut zero rm', () => import('./edit.js')],
  ['backup restore snapshots diff forget', () => import('./snapshots.js')],
  ['audit repair status gc', () => import('./check.js')],
  ['serve', () => import('./serve.js')],
  ['ticket verify', () => import('./public.js')],
  ['watch', () => import('./watch.js')],
  ['robust', () => import('./robust.js')],
]

const args = process.argv.slice(2)
const asked = GROUPS.filter(([names]) => names.split(' ').includes(commandIn(args) ?? ''))
Promise.all((asked.length > 0 ? asked : GROUPS).map(([, load]) => load())).then((groups) => main(args, groups))
