import { encodeName, isHidden } from '../../catalog/names.js'
import { deriveHex, deriveKey } from '../../common/crypto.js'
import { SigningKey } from '../../public-audit/signature.js'
import { ID_BYTES } from '../../stores/vault-objects.js'
import type { Geometry } from './geometry.js'

/** Everything that derives from the owner's key. */
export class Keys {
  readonly #master: Uint8Array
  #signing: SigningKey | undefined
  readonly vaultId: string
  /** Seals manifests, pages, tokens and the list of stores. */
  readonly records: Uint8Array
  #entries: Uint8Array | undefined

  constructor(master: Uint8Array) {
    this.#master = master
    this.vaultId = this.tag('vault id')
    this.records = this.derive('records')
  }

  /** The key itself, for writing it to a file. */
  reveal(): Uint8Array {
    return this.#master
  }

  derive(label: string, ...parts: (Uint8Array | string)[]): Uint8Array {
    return deriveKey(this.#master, label, ...parts)
  }

  /** 32 hex digits that only the key's holder can compute. */
  tag(label: string, ...parts: (Uint8Array | string)[]): string {
    return deriveHex(this.#master, label, parts).slice(0, 2 * ID_BYTES)
  }

  /** Hides a name from the stores, and stays the same when the file is removed and put again. */
  fileId(name: string): string {
    return this.tag('file id', isHidden(name) ? encodeName(name) : name)
  }

  /** Authenticates the catalog's entries. */
  entries(): Uint8Array {
    this.#entries ??= this.derive('entries')
    return this.#entries
  }

  /** Signs what auditors and stores may read: the public key, statements and notices. */
  signing(): SigningKey {
    this.#signing ??= new SigningKey(this.derive('public signing'))
    return this.#signing
  }

  /** Seals and blinds the rows of one write. */
  write(writeId: string): Uint8Array {
    return this.derive('write', writeId)
  }
}

/** What it takes to seal, open and name a vault's objects. */
export interface Secrets {
  readonly keys: Keys
  readonly geometry: Geometry
}
