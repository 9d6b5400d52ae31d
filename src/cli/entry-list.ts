import { plainListing } from './command-name.js'
import { listCommand } from './list.js'
import { runCommand } from './session.js'

const { prefix, ...options } = plainListing(process.argv.slice(2)) ?? {}
void runCommand(options, (session) => listCommand(session, prefix, {}))
