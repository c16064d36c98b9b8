import debug from 'debug';

/** Log keys with `%j`, so that they cannot forge lines. Never log a document. */
export const log: { (format: string, ...values: unknown[]): void; enabled: boolean } =
  debug('couchbase-driver');

/** For what the caller must hear of, where no error can carry it. */
export function warn(code: string, message: string, details?: object): void {
  process.emitWarning(Object.assign(new Error(message), { name: 'CouchbaseStewardWarning', code }, details));
}

const warned = new Set<string>();

/** Gives each message once for each process. */
export function warnOnce(code: string, message: string): void {
  if (warned.has(message)) return;
  warned.add(message);
  warn(code, message);
}
