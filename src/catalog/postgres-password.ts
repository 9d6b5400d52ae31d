// Reads psql's password file, which pg is giving up.
import { readFile, stat } from 'node:fs/promises'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { codeOf } from '../common/errors.js'
import { quote } from '../common/text.js'

const FIELD = String.raw`((?:\\.|[^:\\])*)`
const LINE = new RegExp(`^(?!#)${Array(5).fill(FIELD).join(':')}`)

interface Login {
  readonly host: string
  readonly port: number
  readonly database?: string
  readonly user?: string
}

function unescaped(field: string): string {
  return field.replace(/\\(.)/g, '$1')
}

function passwordIn(text: string, { host, port, database, user }: Login): string | undefined {
  // A socket goes by the name of its folder, or by "localhost".
  const wanted = [host.startsWith('/') ? [host, 'localhost'] : [host], [String(port)], [database], [user]]
  for (const line of text.split(/\r?\n/)) {
    const fields = LINE.exec(line)?.slice(1) ?? []
    const password = fields.pop()
    const fits = fields.every((field, index) => field === '*' || wanted[index]?.includes(unescaped(field)))
    if (password !== undefined && fits) return unescaped(password)
  }
  return undefined
}

/** For a server that asks for a password when neither the URL nor `PGPASSWORD` has one. Throws if the file has none. */
export async function passwordFromFile(login: Login): Promise<string> {
  const isWindows = process.platform === 'win32'
  const usual = isWindows ? join(process.env.APPDATA ?? '', 'postgresql', 'pgpass.conf') : join(homedir(), '.pgpass')
  const path = process.env.PGPASSFILE || usual
  const lacking = (reason: string): Error => new Error(`it asks for a password, and ${quote(path)} ${reason}`)
  const [{ mode }, text] = await Promise.all([stat(path), readFile(path, 'utf8')]).catch((error) => {
    throw lacking(
      codeOf(error) === 'ENOENT' ? 'does not exist. Make it, or set PGPASSWORD' : `cannot be read (${codeOf(error)})`,
    )
  })
  if (!isWindows && (mode & 0o077) !== 0) throw lacking('is open to other users. Give it the mode 0600')
  const password = passwordIn(text, login)
  if (!password) throw lacking('has none for this host, port, database and user')
  return password
}
