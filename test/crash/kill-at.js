// Preloaded into the command. KILL_AT="rename segments 3" sends the process SIGKILL once its third rename within a
// folder named "segments" has finished, while other calls are still under way.
import fs from 'node:fs/promises'
import { syncBuiltinESMExports } from 'node:module'
import { sep } from 'node:path'

const [call, folder, count] = process.env.KILL_AT.split(' ')
const real = fs[call]
let seen = 0

fs[call] = async (path, ...rest) => {
  const result = await real(path, ...rest)
  if (String(path).includes(sep + folder + sep) && ++seen === Number(count)) process.kill(process.pid, 'SIGKILL')
  return result
}
syncBuiltinESMExports()
