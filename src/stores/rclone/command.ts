// The arguments and the environment that rclone is started with.
import type { RcloneLocation } from './location.js'

/** An alias for the store's place, so that no part of a location appears in an argument or a request. */
export const ALIAS = 'tallystickstore'
export const USER = 'tallystick'

const KEPT_SETTINGS =
  'CONFIG|PASSWORD_COMMAND|CACHE_DIR|TEMP_DIR|BWLIMIT|TPSLIMIT|TPSLIMIT_BURST|TIMEOUT|CONTIMEOUT|BIND|HTTP_PROXY|' +
  'USER_AGENT|CA_CERT|CLIENT_CERT|CLIENT_KEY|CLIENT_PASS'
const KEPT_FAMILIES =
  'CONFIG|AZUREBLOB|AZUREFILES|B2|BOX|CRYPT|DRIVE|DROPBOX|FTP|GCS|JOTTACLOUD|KOOFR|MEGA|ONEDRIVE|PCLOUD|PROTONDRIVE|' +
  'S3|SEAFILE|SFTP|SMB|STORJ|SWIFT|WEBDAV|YANDEX'
/** Any flag can be set by a variable, and many would open the port, hide objects or skip writes. So few are let through. */
const KEPT = new RegExp(`^RCLONE_(?:${KEPT_SETTINGS}|(?:${KEPT_FAMILIES})_.+)$`, 'is')
const OURS = new RegExp(`^RCLONE_CONFIG_${ALIAS}_`, 'i')

export function environmentFor(place: RcloneLocation, password: string): NodeJS.ProcessEnv {
  const isKept = (name: string): boolean => !/^(?:RCLONE|LISTEN)_/i.test(name) || (KEPT.test(name) && !OURS.test(name))
  const config = place.options['config-file']
  return {
    ...Object.fromEntries(Object.entries(process.env).filter(([name]) => isKept(name))),
    ...(config && { RCLONE_CONFIG: config }),
    [`RCLONE_CONFIG_${ALIAS.toUpperCase()}_TYPE`]: 'alias',
    [`RCLONE_CONFIG_${ALIAS.toUpperCase()}_REMOTE`]: place.target,
    RCLONE_RC_USER: USER,
    RCLONE_RC_PASS: password,
    // To hash a file, rclone would give its path to a shell on the server.
    RCLONE_SFTP_DISABLE_HASHCHECK: 'true',
    // Under systemd, rclone would otherwise log to the journal, and we would not learn its port.
    JOURNAL_STREAM: undefined,
  }
}

export function argumentsFor(certFile: string, keyFile: string): string[] {
  return [
    // `rclone rcd` would outlive a killed parent. This command waits for the end of its input, which comes however we end.
    ...['rcat', ':memory:lifeline/unused', '--rc', '--rc-serve', '--rc-addr=127.0.0.1:0'],
    ...[`--rc-cert=${certFile}`, `--rc-key=${keyFile}`, `--rc-client-ca=${certFile}`],
    ...['--rc-job-expire-duration=1s', '--ask-password=false', '--low-level-retries=3'],
    // With this, a move is a bare rename. Without it, rclone first deletes what is in the way.
    '--no-check-dest',
  ]
}
