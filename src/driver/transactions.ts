/**
 * An SDK transaction stages its change in the document's `txn` attribute. It tracks its own state in an entry
 * of a transaction record, which is another document. If its process dies before the commit, the SDK's
 * clean-up removes only that entry. The attribute stays until the next transaction on the document, and there
 * may never be one.
 */
import { LookupInSpec } from 'couchbase';
import { isMiss, isMissingPath } from '../core/errors/classify';
import type { CheckedRead } from '../core/input/options';
import { clusterOf, digitsOf, type Cas } from '../core/sdk-internals';
import type { Operations } from './operations';

export const TRANSACTION_ATTRIBUTE = 'txn';

const POINTER_TO_ENTRY = ['id.atmpt', 'atr.id', 'atr.bkt', 'atr.scp', 'atr.coll'].map((path) =>
  LookupInSpec.get(`${TRANSACTION_ATTRIBUTE}.${path}`, { xattr: true }),
);

/**
 * Whether the change staged in this version can never be committed, because the transaction's entry is gone.
 * The SDK's own transactions use the same rule. Returns false if a lookup fails.
 */
export async function isAbandoned(
  operations: Operations,
  key: string,
  cas: Cas,
  options: CheckedRead,
): Promise<boolean> {
  const staged = await operations
    .send('lookupIn', key, 'read', options, (sdkOptions, collection) =>
      collection.lookupIn(key, POINTER_TO_ENTRY, sdkOptions),
    )
    .catch(() => undefined);
  if (!staged || digitsOf(staged.cas) !== digitsOf(cas)) return false;
  const pointer = staged.content.map(({ value }): unknown => value);
  if (!pointer.every((part) => typeof part === 'string')) return false;

  const [attempt, record, bucket, scope, name] = pointer as [string, string, string, string, string];
  const entry = LookupInSpec.get(`attempts.${attempt}.st`, { xattr: true });
  return operations
    .send('lookupIn', record, 'read', options, (sdkOptions, collection) =>
      clusterOf(collection)
        .bucket(bucket)
        .scope(scope)
        .collection(name)
        .lookupIn(record, [entry], sdkOptions),
    )
    .then(({ content }) => isMissingPath(content[0]?.error), isMiss);
}
