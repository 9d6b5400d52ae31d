#!/usr/bin/env node
// The build bundles this file and the two entries as CommonJS, which starts much faster than many ES modules.
import { fileURLToPath } from 'node:url'
import { runBundle } from './bundles.js'
import { plainListing } from './command-name.js'

// libuv's four threads are too few to keep many disks busy while others wait on a sync.
process.env.UV_THREADPOOL_SIZE ??= '64'

// A plain listing has a bundle of its own, since merely loading the whole product would take a third of its time.
const entry = plainListing(process.argv.slice(2)) ? 'entry-list.cjs' : 'entry-all.cjs'
runBundle(fileURLToPath(new URL(entry, import.meta.url)))
