import debug from 'debug';

/** Log keys with `%j`, so that they cannot forge lines. Never log a document. */
export const log: { (format: string, ...values: unknown[]): void; enabled: boolean } =
  debug('couchbase-driver');
