#!/usr/bin/env node
// The build bundles this file and the two entries as CommonJS, which starts much faster than many ES modules.
import { createRequire } from 'node:module'
import { commandIn } from './command-name.js'

// libuv's four threads are too few to keep many disks busy while others wait on a sync.
process.env.UV_THREADPOOL_SIZE ??= '64'

// Listing has a bundle of its own, since merely parsing the whole product would take a quarter of its time.
const args = process.argv.slice(2)
const isListing = commandIn(args) === 'ls' && !args.some((word) => word.startsWith('--snapshot'))
createRequire(import.meta.url)(isListing ? './entry-list.cjs' : './entry-all.cjs')
