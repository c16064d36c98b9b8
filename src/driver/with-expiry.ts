/** The SDK's `withExpiry` parses any body as JSON, whatever its flags and the transcoder. This reads it as `get` does. */
import { LookupInSpec, type Transcoder } from 'couchbase';
import { Encoded, VERBATIM } from '../core/documents/encoding';
import { mismatch } from '../core/errors/legacy-codes';
import { forReading, type CheckedRead } from '../core/input/options';
import { digitsOf, undecoded } from '../core/sdk-internals';
import { afterMismatch, type Requests } from './requests';
import type { ReadResult } from './types';

const SPECS = [
  LookupInSpec.get('$document.exptime', { xattr: true }),
  LookupInSpec.get('$document.flags', { xattr: true }),
  LookupInSpec.get(''),
];

async function attempt(
  operations: Requests,
  key: string,
  options: CheckedRead,
): Promise<ReadResult<Encoded>> {
  const { cas, content } = await operations.send('get', key, 'read', options, (own, collection) =>
    undecoded(collection).lookupIn(key, SPECS, own),
  );
  const [expiry, flags, body] = content.map(({ value }): unknown => value);
  const expiryTime = Number(String(expiry));
  let value: Encoded;
  if (Buffer.isBuffer(flags) && Buffer.isBuffer(body)) {
    value = new Encoded(body, Number(flags.toString()));
  } else {
    // An empty body, or a server or SDK that gives no flags or bytes this way.
    const plain = await operations.get<Encoded>(key, { ...options, transcoder: VERBATIM });
    if (digitsOf(plain.cas) !== digitsOf(cas)) throw mismatch();
    value = plain.value;
  }
  return { key, value, content: value, cas, expiryTime };
}

export async function getWithExpiry<T>(
  operations: Requests,
  key: string,
  options: CheckedRead,
  transcoder: Transcoder,
): Promise<ReadResult<T>> {
  const found = await operations.retry(
    'get',
    key,
    () => attempt(operations, key, forReading(options)),
    afterMismatch,
    options.signal,
  );
  const value = transcoder.decode(found.value.bytes, found.value.flags) as T;
  return { ...found, value, content: value };
}
