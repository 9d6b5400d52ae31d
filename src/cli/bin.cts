#!/usr/bin/env node
// CommonJS, because libuv fixes the size of its pool when the first ES module is read. Four threads are too few to
// keep many disks busy at once.
process.env.UV_THREADPOOL_SIZE ??= '16'

import('./main.js').then(({ main }) => main(process.argv.slice(2)))
