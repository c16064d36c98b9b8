/** Everything that we need from the SDK and its public API lacks. No other file may reach past that API. */
import {
  DefaultTranscoder,
  type Bucket,
  type Cluster,
  type Collection,
  type GetResult,
  type Transcoder,
} from 'couchbase';
import { endianness } from 'node:os';
import { StewardError } from './errors';

/** The SDK's CAS: an opaque version, with `toString()` for its decimal form. */
export type Cas = GetResult['cas'];

interface Internals {
  transcoder?: Transcoder;
  scope?: { name: string; bucket: Bucket };
  cluster?: {
    kvTimeout: number;
    managementTimeout: number;
    _tracingConfig?: unknown;
    conn: unknown;
  };
}

const inside = (collection: Collection): Internals => collection as unknown as Internals;

export const bucketOf = (collection: Collection): Bucket => inside(collection).scope?.bucket as Bucket;

export const clusterOf = (collection: Collection): Cluster =>
  inside(collection).cluster as unknown as Cluster;

export const transcoderOf = (collection: Collection): Transcoder =>
  inside(collection).transcoder ?? new DefaultTranscoder();

export const kvTimeoutOf = (collection: Collection): number => inside(collection).cluster?.kvTimeout ?? 2500;

export const isDefaultCollection = (collection: Collection): boolean =>
  [collection.name, inside(collection).scope?.name].every((name) => !name || name === '_default');

/** SDK 4.6 brought `Date` expiries, and this field with them. A cluster does not tell its SDK's version. */
export const takesDates = (collection: Collection): boolean =>
  inside(collection).cluster?._tracingConfig !== undefined;

/** A CAS in decimal, `'0'` if there is none. Reading its bytes is several times quicker than its `toString`. */
export function digitsOf(cas: Cas | undefined): string {
  const raw = (cas as { raw?: unknown } | undefined)?.raw;
  return Buffer.isBuffer(raw) && endianness() === 'LE' ? raw.readBigUInt64LE().toString() : String(cas ?? 0);
}

/** The SDK's CAS for the version just before `cas`, which no later version of the document can have. */
export function casBefore(cas: Cas): Cas {
  const NativeCas = cas.constructor as new (digits: string) => Cas;
  return new NativeCas(String(BigInt.asUintN(64, BigInt(digitsOf(cas)) - 1n || -2n)));
}

/** The native layer trusts the fields of a `LookupInSpec` or `MutateInSpec`, whichever SDK copy made it. */
export function isSpec(value: unknown, kind: 'lookup' | 'mutation'): boolean {
  const { _op, _path, _flags } = (value ?? {}) as Record<string, unknown>;
  if (typeof _op !== 'number' || typeof _path !== 'string' || typeof _flags !== 'number') return false;
  return '_data' in (value as object) === (kind === 'mutation');
}

interface HttpExecutor {
  request(request: {
    type: string;
    method: string;
    path: string;
    timeout?: number;
  }): Promise<{ statusCode: number; body: Buffer }>;
}

/** A JSON page of the management port. The SDK's own reader of these pages aborts the process on a missing field. */
export async function managementGet<Page>(
  collection: Collection,
  path: string,
  timeout?: number,
): Promise<Page> {
  // Loaded late, so that an SDK without this file breaks only the calls that need it.
  // eslint-disable-next-line @typescript-eslint/no-require-imports
  const internal = require('couchbase/dist/httpexecutor') as {
    HttpExecutor: new (conn: unknown) => HttpExecutor;
  };
  const { cluster } = inside(collection);
  const { statusCode, body } = await new internal.HttpExecutor(cluster?.conn).request({
    type: 'MGMT',
    method: 'GET',
    path,
    timeout: timeout ?? cluster?.managementTimeout,
  });
  if (statusCode !== 200) throw new StewardError(`could not read ${path}: it gave status ${statusCode}`);
  return JSON.parse(body.toString()) as Page;
}
