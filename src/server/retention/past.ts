import { ignore } from '../../common/async.js'
import { TallystickError } from '../../common/errors.js'
import { MAX_LISTED_OBJECTS } from '../../stores/listing.js'
import type { Store, StoredObject, StoreOptions } from '../../stores/store.js'
import type { Archive } from './archive.js'
import { type PastRecord, parseRecord, recordsOf, recordsUnder } from './records.js'

type Found = PastRecord & { readonly bytes: number }

function checkCount(count: number): void {
  if (count > MAX_LISTED_OBJECTS)
    throw new TallystickError('LIMIT_EXCEEDED', `There are over ${MAX_LISTED_OBJECTS} names.`)
}

/**
 * A store as it was at one time. The present is always looked at before the records: whatever changes in between has
 * left a record by then, which overrules it.
 */
export function pastOf(present: Store, archive: Archive, timeMs: number): Pick<Store, 'read' | 'list'> {
  /** Comes after the records are read, so that none can have expired unnoticed. */
  async function checkComplete(options: StoreOptions | undefined): Promise<void> {
    const sinceMs = await archive.since(options)
    if (timeMs >= (sinceMs ?? Infinity)) return
    const reach = sinceMs === undefined ? 'has no history' : `remembers only back to ${new Date(sinceMs).toISOString()}`
    throw new TallystickError('STORE_DENIED', `The store ${reach}.`)
  }

  /** For each object, by what the names of its records begin with, the earliest record after the time. */
  async function earliest(prefix: string, options: StoreOptions | undefined): Promise<Map<string, Found>> {
    const found = new Map<string, Found>()
    for await (const { name: key, bytes } of archive.store.list(prefix, options)) {
      const record = parseRecord(key)
      if (!record || record.timeMs <= timeMs) continue
      const object = record.name === undefined ? key.slice(0, key.indexOf('.') + 1) : recordsOf(record.name)
      if (record.order < (found.get(object)?.order ?? 'z')) found.set(object, { ...record, bytes })
      checkCount(found.size)
    }
    return found
  }

  return {
    async read(name, offset, into, options) {
      const reading = present.read(name, offset, into, options)
      await reading.catch(ignore)
      const record = (await earliest(recordsOf(name), options)).get(recordsOf(name))
      const size = record?.wasThere ? await archive.store.read(record.key, offset, into, options) : undefined
      await checkComplete(options)
      return record ? size : reading
    },

    async *list(prefix, options): AsyncGenerator<StoredObject> {
      const now: StoredObject[] = []
      for await (const object of present.list(prefix, options)) checkCount(now.push(object))
      const [plain, hashed] = [await earliest(recordsUnder(prefix), options), await earliest('h/', options)]
      await checkComplete(options)
      for (const { name, bytes } of now) {
        const record = hashed.get(recordsOf(name))
        if (record ? record.wasThere : !plain.has(recordsOf(name))) yield { name, bytes: record?.bytes ?? bytes }
      }
      for (const { name, bytes, wasThere } of plain.values())
        if (wasThere && name?.startsWith(prefix)) yield { name, bytes }
    },
  }
}
