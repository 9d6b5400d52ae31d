// Small files under a passphrase, in the format of age, so that `age -d` opens them without this program.
import { TallystickError } from './errors.js'
import { normalizePassphrase } from './passphrase.js'

/** age's own default: scrypt takes 256 MiB, and about a second. */
export const WORK_FACTOR = 18
export const MAX_AGE_BYTES = 4096

const ARMOR = '-----BEGIN AGE ENCRYPTED FILE-----'
const HEADER = /^age-encryption\.org\/v1\n-> scrypt [\w+/]{22} (\d{1,2})\n[\w+/]{43}\n--- /

export function isAge(text: string): boolean {
  return text.startsWith('age-encryption.org/') || text.includes(ARMOR)
}

/** The passphrase must be in its normal form. */
export async function encrypt(text: string, passphrase: string, workFactor: number = WORK_FACTOR): Promise<Uint8Array> {
  const encrypter = new (await import('age-encryption')).Encrypter()
  encrypter.setPassphrase(passphrase)
  encrypter.setScryptWorkFactor(workFactor)
  return encrypter.encrypt(text)
}

/** The same file as text, which survives an e-mail or a printer. */
export async function armored(file: Uint8Array): Promise<string> {
  return (await import('age-encryption')).armor.encode(file)
}

export async function unarmored(text: string, what: string): Promise<Uint8Array> {
  const { armor } = await import('age-encryption')
  const lines = text
    .slice(text.indexOf(ARMOR))
    .split('\n')
    .map((line) => line.trim())
  try {
    return armor.decode(lines.filter(Boolean).join('\n'))
  } catch {
    throw new TallystickError('WRONG_KEY', `${what} is a damaged age file. Restore it from your copy.`)
  }
}

/** The work that a file asks for, or `undefined` if it is not one under a passphrase. */
export function workFactorOf(file: Uint8Array): number | undefined {
  const digits = HEADER.exec(Buffer.from(file.subarray(0, 200)).toString('latin1'))?.[1]
  return digits === undefined ? undefined : Number(digits)
}

/** `undefined` for a wrong passphrase or a damaged file. The caller has checked its `workFactorOf`. */
export async function decrypt(file: Uint8Array, passphrase: string): Promise<string | undefined> {
  const decrypter = new (await import('age-encryption')).Decrypter()
  decrypter.addPassphrase(normalizePassphrase(passphrase))
  return decrypter.decrypt(file, 'text').catch((error) => {
    if (error instanceof RangeError && /alloc/i.test(error.message))
      throw new TallystickError('IO', 'This machine lacks the 256 MiB of memory that a passphrase takes.')
    return undefined
  })
}
