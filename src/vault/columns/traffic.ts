import type { Store, StoredObject, StoreOptions } from '../../stores/store.js'

/** What a listing takes for an object besides its name: its size and separators. */
const LISTED_BYTES = 8

/** Counts what one operation asks of the stores. Headers and retries are not counted. */
export class Traffic {
  bytesMoved = 0
  requests = 0

  /** The same store, counted. The bytes of challenges and answers are added by whoever sends them. */
  meter(store: Store): Store {
    const { gather, respond, respondLive } = store
    const counted = <Result>(result: Result, requests = 1): Result => {
      this.requests += requests
      return result
    }
    return {
      ...store,
      fileOf: undefined,
      read: async (name, offset, into, options) => {
        const size = await counted(store.read(name, offset, into, options))
        this.bytesMoved += Math.max(0, Math.min(into.length, (Number(size) || 0) - offset))
        return size
      },
      write: async (name, data, options) => {
        await counted(store.write(name, data, options))
        this.bytesMoved += data.length
      },
      list: (prefix, options) => counted(this.#list(store, prefix, options)),
      respond: respond && ((challenges, options) => counted(respond(challenges, options))),
      respondLive: respondLive && ((challenges, options) => counted(respondLive(challenges, options))),
      gather:
        gather &&
        (async (reads, blockBytes, options) => {
          const gathered = await counted(gather(reads, blockBytes, options), reads.length)
          this.bytesMoved += gathered.blocks.length
          return gathered
        }),
    }
  }

  async *#list(store: Store, prefix: string, options: StoreOptions | undefined): AsyncGenerator<StoredObject> {
    for await (const object of store.list(prefix, { ...options, onNextPage: () => this.requests++ })) {
      this.bytesMoved += String(object.name).length + LISTED_BYTES
      yield object
    }
  }
}
