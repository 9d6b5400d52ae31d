import { type Format, Writer } from '../../common/codec.js'
import { seal, unseal } from '../../common/crypto.js'
import { MAX_STORES } from '../../stores/vault-objects.js'
import { type Settings, writeSettings } from '../format/settings.js'
import type { Records } from '../records/revisions.js'
import type { Places } from './places.js'

const STORE_LIST: Format = { magic: 'TSsl', version: 1, label: 'list of stores' }

/** A vault whose stores can be reached. */
export interface Connected extends Records {
  readonly stores: StoreList
}

/** Where a vault's stores are. The settings file has the list, and the catalog has any later change to it. */
export class StoreList {
  readonly places: Places
  readonly #records: Records
  readonly #folder: string
  #settings: Settings

  constructor(records: Records, folder: string, settings: Settings, places: Places) {
    this.places = places
    this.#records = records
    this.#folder = folder
    this.#settings = settings
  }

  /** Counts the changes to the list, as far as this process has seen them. */
  get placement(): number {
    return this.#settings.placement
  }

  /** The list as it is now. Another process, perhaps on another machine, may have replaced a store. */
  async refresh(): Promise<Pick<Settings, 'placement' | 'stores'>> {
    const { keys, catalog } = this.#records
    const newer = await catalog.placementAfter(this.placement)
    if (!newer) return this.#settings
    try {
      const reader = unseal(keys.records, STORE_LIST, String(newer.placement), newer.stores)
      const stores = reader.list(MAX_STORES, () => reader.text() || null)
      this.#settings = { ...this.#settings, placement: newer.placement, stores }
      return this.#settings
    } catch (cause) {
      throw catalog.damaged('its list of stores is not authentic', cause)
    }
  }

  /** Commits a new list to the catalog. Nothing is known to be whole on the `emptied` column from then on. */
  async change(placement: number, stores: Settings['stores'], emptied?: number): Promise<void> {
    const { keys, catalog } = this.#records
    const writer = new Writer()
    writer.list(stores, (saved) => writer.text(saved ?? ''))
    await catalog.place(placement, seal(keys.records, STORE_LIST, String(placement), writer.finish()), emptied)
    this.#settings = { ...this.#settings, placement, stores }
  }

  /** Brings the settings file up to date. */
  save(): Promise<void> {
    return writeSettings(this.#folder, this.#settings)
  }
}
