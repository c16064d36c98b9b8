/** Reads a document as `get` does, together with one of its attributes. */
import { LookupInSpec, type Transcoder } from 'couchbase';
import { Encoded, VERBATIM } from '../core/documents/encoding';
import { isMissingPath } from '../core/errors/classify';
import { mismatch, withCode } from '../core/errors/legacy-codes';
import { forReading, type CheckedRead } from '../core/input/options';
import { digitsOf, undecoded, type Cas } from '../core/sdk-internals';
import { afterMismatch, type Requests } from './requests';
import type { ReadResult } from './types';

const FLAGS_AND_BODY = [LookupInSpec.get('$document.flags', { xattr: true }), LookupInSpec.get('')];

export interface WithAttribute {
  value: Encoded;
  cas: Cas;
  /** Parsed; `undefined` if the document has none. */
  attribute: unknown;
}

export function getWithAttribute(
  operations: Requests,
  key: string,
  path: string,
  given: CheckedRead,
): Promise<WithAttribute> {
  const [options, specs] = [forReading(given), [LookupInSpec.get(path, { xattr: true }), ...FLAGS_AND_BODY]];
  const attempt = async (): Promise<WithAttribute> => {
    const { cas, content } = await operations.send('get', key, 'read', options, (own, collection) =>
      undecoded(collection).lookupIn(key, specs, own),
    );
    const failure = content[0]?.error;
    if (failure && !isMissingPath(failure)) throw withCode(failure, 'get');
    const [text, flags, body] = content.map(({ value }): unknown => value);
    const attribute: unknown = failure
      ? undefined
      : Buffer.isBuffer(text)
        ? JSON.parse(text.toString())
        : text;
    if (Buffer.isBuffer(flags) && Buffer.isBuffer(body))
      return { value: new Encoded(body, Number(flags.toString())), cas, attribute };
    // An empty body, or a server or SDK that gives no flags or bytes this way.
    const plain = await operations.get<Encoded>(key, { ...options, transcoder: VERBATIM });
    if (digitsOf(plain.cas) !== digitsOf(cas)) throw mismatch();
    return { value: plain.value, cas, attribute };
  };
  return operations.retry('get', key, attempt, afterMismatch, options.signal);
}

/** The SDK's own `withExpiry` parses any body as JSON, whatever its flags and the transcoder. */
export async function getWithExpiry<T>(
  operations: Requests,
  key: string,
  options: CheckedRead,
  transcoder: Transcoder,
): Promise<ReadResult<T>> {
  const {
    value: { bytes, flags },
    cas,
    attribute,
  } = await getWithAttribute(operations, key, '$document.exptime', options);
  const value = transcoder.decode(bytes, flags) as T;
  return { key, value, content: value, cas, expiryTime: Number(attribute) };
}
