// Preloaded into the command. KILL_AT="rename segments 3" sends the process SIGKILL once its third rename within a
// folder named "segments" has finished. Later ones never begin, so the kill is midway however the threads are timed.
import fs from 'node:fs/promises'
import { syncBuiltinESMExports } from 'node:module'
import { sep } from 'node:path'

const [call, folder, count] = process.env.KILL_AT.split(' ')
const real = fs[call]
let [begun, finished] = [0, 0]

fs[call] = async (path, ...rest) => {
  if (!String(path).includes(sep + folder + sep)) return real(path, ...rest)
  if (++begun > Number(count)) return new Promise(() => {})
  const result = await real(path, ...rest)
  if (++finished === Number(count)) process.kill(process.pid, 'SIGKILL')
  return result
}
syncBuiltinESMExports()
