// Where the command gets a passphrase: a file, the environment, or the terminal. Never an argument, which others can see.
import { openSync } from 'node:fs'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { readTextFile } from '../common/files.js'
import { KeyLocked } from '../common/key-file.js'
import { quote } from '../common/text.js'

const VARIABLE = 'TALLYSTICK_PASSPHRASE'
const MAX_FILE_BYTES = 8192

export const PASSPHRASE_WAYS: string = `with --passphrase-file or ${VARIABLE}`

export class Passphrases {
  /** Whether there is a person to ask. */
  readonly canAsk: boolean = process.stderr.isTTY === true
  readonly #file: string | undefined
  #given: string | undefined

  constructor(file: string | undefined) {
    this.#file = file
    this.#given = file === undefined ? process.env[VARIABLE] || undefined : undefined
    // No program that this one starts is to have it.
    delete process.env[VARIABLE]
  }

  /** The one from the file or the environment, if any. */
  given(): string | undefined {
    if (this.#file === undefined || this.#given !== undefined) return this.#given
    // Its name is not shown, in case the passphrase itself was given in its place.
    const what = 'The file that --passphrase-file names'
    try {
      this.#given = readTextFile(this.#file, what, MAX_FILE_BYTES)
      return this.#given
    } catch (cause) {
      throw cause instanceof TallystickError
        ? cause
        : new TallystickError('IO', `${what} cannot be read (${codeOf(cause)}).`)
    }
  }

  /** Reads a line from the terminal without showing it. Standard input may be busy with data. */
  async ask(prompt: string): Promise<string> {
    const [{ createInterface }, { ReadStream }] = await Promise.all([import('node:readline'), import('node:tty')])
    let input: InstanceType<typeof ReadStream>
    try {
      input = new ReadStream(openSync(process.platform === 'win32' ? '\\\\.\\CONIN$' : '/dev/tty', 'r+'))
    } catch (cause) {
      throw new TallystickError(
        'IO',
        `The terminal cannot be read (${messageOf(cause)}). Give the passphrase ${PASSPHRASE_WAYS}.`,
      )
    }
    const lines = createInterface({ input, terminal: true, historySize: 0 })
    process.stderr.write(prompt)
    try {
      return await new Promise((resolve, reject) => {
        lines
          .once('line', resolve)
          .once('close', () => reject(new TallystickError('ABORTED', 'No passphrase was given.')))
      })
    } finally {
      lines.close()
      input.destroy()
      process.stderr.write('\n')
    }
  }

  /** Runs `open` with the given passphrase. If there is none and it meets a locked key, it is run again with a typed one. */
  async unlocking<T>(place: string, open: (passphrase: string | undefined) => Promise<T>): Promise<T> {
    try {
      return await open(this.given())
    } catch (error) {
      if (!(error instanceof KeyLocked) || !this.canAsk) throw error
      return open(await this.ask(`Passphrase for ${quote(place)}: `))
    }
  }
}
