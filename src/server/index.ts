export type { RequestEntry, ServerOptions } from './options.js'
export { type StorageServer, startServer } from './server.js'
