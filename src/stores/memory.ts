import { randomUUID } from 'node:crypto'
import { checkInteger } from '../common/check.js'
import { checkObjectName, checkObjectSize, checkPrefix, type Store, type StoredObject } from './store.js'

/** A store that lives as long as the object does. For tests and examples. */
export class MemoryStore implements Store {
  readonly location: string
  readonly #objects = new Map<string, Uint8Array>()

  constructor(location = `memory:${randomUUID()}`) {
    this.location = location
  }

  async write(name: string, data: Uint8Array): Promise<void> {
    this.#objects.set(checkObjectName(name), new Uint8Array(checkObjectSize(data)))
  }

  async read(name: string, offset: number, into: Uint8Array): Promise<number | undefined> {
    const object = this.#objects.get(checkObjectName(name))
    checkInteger('offset', offset)
    if (object) into.set(object.subarray(offset, offset + into.length))
    return object?.length
  }

  async *list(prefix: string): AsyncIterable<StoredObject> {
    checkPrefix(prefix)
    for (const [name, object] of [...this.#objects]) {
      if (name.startsWith(prefix)) yield { name, bytes: object.length }
    }
  }

  async delete(name: string): Promise<void> {
    this.#objects.delete(checkObjectName(name))
  }
}
