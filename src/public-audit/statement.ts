import { checkBytes } from '../common/check.js'
import { type Format, fromHex, toHex, Writer } from '../common/codec.js'
import { checkPublicKey, type PublicKey, type SecretKey } from './keys.js'
import { ID_BYTES } from './names.js'
import { openSigned } from './signature.js'

const STATEMENT: Format = { magic: 'TPST', version: 1, label: 'statement' }
const ROOT_BYTES = 32
export const MAX_BLOCKS: number = 2 ** 32 - 1

/** What an owner has signed about data. `id` is random, and the versions of a list share it. */
export type Statement = { readonly id: string; readonly version: number; readonly blocks: number } & (
  | { readonly kind: 'file'; readonly bytes: number }
  | { readonly kind: 'list'; readonly root: string }
)

export function signStatement(key: SecretKey, statement: Statement): Uint8Array {
  const writer = new Writer(STATEMENT).fixed(fromHex(statement.id)).uint(statement.version).uint(statement.blocks)
  if (statement.kind === 'file') writer.uint(0).uint(statement.bytes)
  else writer.uint(1).fixed(fromHex(statement.root))
  return key.signing.sign(writer)
}

export function openStatement(signer: Uint8Array, statement: Uint8Array): Statement {
  const reader = openSigned(signer, STATEMENT, checkBytes('statement', statement))
  const common = { id: toHex(reader.fixed(ID_BYTES)), version: reader.uint(), blocks: reader.uint(MAX_BLOCKS) }
  const fields: Statement =
    reader.uint(1) === 0
      ? { ...common, kind: 'file', bytes: reader.uint() }
      : { ...common, kind: 'list', root: toHex(reader.fixed(ROOT_BYTES)) }
  reader.end()
  return fields
}

/** The fields of a statement. Throws `MALFORMED` unless the key's owner signed it. */
export function readStatement(publicKey: PublicKey, statement: Uint8Array): Statement {
  return openStatement(checkPublicKey(publicKey).signer, statement)
}
