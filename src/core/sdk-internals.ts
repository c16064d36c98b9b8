/**
 * Everything that we need from the SDK and its public API lacks. No other file may reach past that API. A later SDK
 * may change any of this, so each function either falls back safely or fails before anything is written.
 */
import {
  Collection,
  MutateInSpec,
  type Bucket,
  type Cluster,
  type GetResult,
  type Transcoder,
} from 'couchbase';
import { endianness } from 'node:os';
import { types } from 'node:util';
import { fromNative } from './errors/kinds';
import { StewardError } from './errors/classes';
import { STANDARD, standardized } from './documents/transcoder';

/** The SDK's CAS: an opaque version, with `toString()` for its decimal form. */
export type Cas = GetResult['cas'];

interface NativeConnection {
  managementFreeform(
    request: { type: number; method: string; path: string; headers: object; body: string; timeout: number },
    callback: (error: Error | null, response: { status: number; body: string }) => void,
  ): void;
}

interface Internals {
  transcoder?: Transcoder;
  scope?: { name: string; bucket: Bucket };
  cluster?: {
    kvTimeout?: number;
    transcoder?: Transcoder;
    _tracingConfig?: unknown;
    conn?: Partial<NativeConnection>;
  };
}

const inside = (collection: Collection): Internals => collection as unknown as Internals;

function unsupported(what: string, remedy = 'upgrade couchbase-steward, or use an earlier SDK'): never {
  throw new StewardError(`this version of the Couchbase SDK does not let us ${what}; ${remedy}`);
}

export const findBucket = (collection: Collection): Bucket | undefined => inside(collection).scope?.bucket;

export const bucketOf = (collection: Collection): Bucket =>
  findBucket(collection) ?? unsupported("reach a collection's bucket");

export const clusterOf = (collection: Collection): Cluster =>
  (inside(collection).cluster as Cluster | undefined) ?? unsupported("reach a collection's cluster");

/** The same object for all collections of one connection, if the SDK tells which that is. */
export const connectionOf = (collection: Collection): object => inside(collection).cluster ?? collection;

/** Tells a collection from the others of its cluster. */
export const pathOf = (collection: Collection): string =>
  [
    findBucket(collection)?.name,
    inside(collection).scope?.name || '_default',
    collection.name || '_default',
  ].join('.');

const noTranscoder = (): never => unsupported("read the cluster's transcoder", 'pass a `transcoder` option');

/** The app may have given `connect` one of its own, which encrypts for example. Guessing could store the wrong bytes. */
export function transcoderOf(collection: Collection): Transcoder {
  const transcoder = inside(collection).transcoder ?? inside(collection).cluster?.transcoder;
  if (transcoder) return standardized(transcoder);
  // A test's stand-in for a collection has no cluster that could have a transcoder.
  const isFromSdk = '_conn' in collection || (collection as unknown) instanceof Collection;
  return isFromSdk ? { encode: noTranscoder, decode: noTranscoder } : STANDARD;
}

export const kvTimeoutOf = (collection: Collection): number => inside(collection).cluster?.kvTimeout ?? 2500;

/** One of the cluster's other timeouts, if the app or the SDK has set it. */
export const timeoutOf = (collection: Collection, name: string): number | undefined =>
  (inside(collection).cluster as Record<string, unknown> | undefined)?.[name] as number | undefined;

export const isDefaultCollection = (collection: Collection): boolean =>
  [collection.name, inside(collection).scope?.name].every((name) => !name || name === '_default');

/** Whether the SDK takes a `Date` as an expiry. It does not tell its version, but this field came in the same one, 4.6. */
export const takesDates = (collection: Collection): boolean =>
  inside(collection).cluster?._tracingConfig !== undefined;

/** A CAS in decimal, `'0'` if there is none. Reading its bytes is several times quicker than its `toString`. */
export function digitsOf(cas: Cas | undefined): string {
  const raw = (cas as { raw?: unknown } | undefined)?.raw;
  return Buffer.isBuffer(raw) && raw.length === 8 && endianness() === 'LE'
    ? raw.readBigUInt64LE().toString()
    : String(cas ?? 0);
}

/** Readers of a locked document get all ones in place of its CAS. */
export const isLockedCas = (cas: Cas): boolean => digitsOf(cas) === '18446744073709551615';

/** A view of the collection whose `lookupIn` gives each value's bytes, where the SDK would parse them. */
export const undecoded = (collection: Collection): Collection =>
  Object.create(collection, { _subdocDecode: { value: (bytes: Buffer) => bytes } }) as Collection;

/** A spec that makes these bytes of JSON the whole document. The public API takes only a value, and encodes it itself. */
export function wholeBody(bytes: Buffer): MutateInSpec {
  const text = bytes.toString();
  const spec = MutateInSpec.upsert('', null);
  if ((spec as { _data?: unknown })._data === 'null') return Object.assign(spec, { _data: text });
  const value: unknown = JSON.parse(text.trim());
  return JSON.stringify(value) === text
    ? MutateInSpec.upsert('', value)
    : unsupported('store the exact text of a document together with an attribute');
}

/** The CAS of the version just before `cas`, which no later version of the document can have. */
export function casBefore(cas: Cas): Cas {
  const digits = String(BigInt.asUintN(64, BigInt(digitsOf(cas)) - 1n || -2n));
  try {
    const native = new (cas.constructor as new (digits: string) => Cas)(digits);
    if (digitsOf(native) === digits && !types.isStringObject(native)) return native;
  } catch {
    // This runs after a write, so it must not fail.
  }
  // The SDK takes the digits wherever it takes a CAS.
  return digits as unknown as Cas;
}

/** The native layer trusts the fields of a `LookupInSpec` or `MutateInSpec`, whichever SDK copy made it. */
export function isSpec(value: unknown, kind: 'lookup' | 'mutation'): boolean {
  const { _op, _path, _flags } = (value ?? {}) as Record<string, unknown>;
  if (typeof _op !== 'number' || typeof _path !== 'string' || typeof _flags !== 'number') return false;
  return '_data' in (value as object) === (kind === 'mutation');
}

/** The parts of a cluster that decide what becomes of spans and metrics, from SDK 4.7 on. */
interface Observability {
  _logger?: { _logger?: Record<string, unknown> };
  _observabilityInstruments?: { tracer: Instrument; meter: Instrument };
  _setupObservability?: (this: object) => unknown;
}

/** The SDK's default tracer and meter each report to a logger. */
type Instrument = { _reporter?: { _logger?: unknown } };

const LOG_VARIABLES = ['CNLOGLEVEL', 'CBPPLOGLEVEL', 'CBPPLOGFILE'];

/** Whether the cluster's logger is the SDK's stand-in for none: an object with no state, whose methods are empty. */
function discardsLogs({ _logger: wrapper }: Observability): boolean {
  const logger = wrapper?._logger;
  if (!logger || Object.keys(logger).length || LOG_VARIABLES.some((name) => process.env[name])) return false;
  return ['trace', 'debug', 'info', 'warn', 'error'].every((level) =>
    /^\w+\(\)\s*\{\s*\}$/.test(String(logger[level])),
  );
}

/** The SDK skips its work only for instruments of its own no-op classes, which it does not export. */
function noOpInstruments(cluster: Observability): Observability['_observabilityInstruments'] {
  const blank: Observability & Record<string, unknown> = {
    _tracingConfig: { enableTracing: false },
    _metricsConfig: { enableMetrics: false },
  };
  cluster._setupObservability?.call(blank);
  return blank._observabilityInstruments;
}

/**
 * By default the SDK builds a span and a histogram entry for each request, and reports them to a logger that
 * discards them. That is about half of its time. If this is certainly so, gives a view of the collection that
 * skips the work and inherits everything else, patches included. Otherwise gives the collection.
 */
export function unobserved(collection: Collection): Collection {
  try {
    // A proxy or a subclass may keep state that a view could not reach.
    const prototype = Object.getPrototypeOf(collection) as object;
    if (types.isProxy(collection) || Object.hasOwn(collection, 'observabilityInstruments')) return collection;
    if (!Object.getOwnPropertyDescriptor(prototype, 'observabilityInstruments')?.get) return collection;

    const cluster = inside(collection).cluster as Observability;
    const inUse = (collection as unknown as Record<string, Observability['_observabilityInstruments']>)
      .observabilityInstruments;
    const noOp = discardsLogs(cluster) ? noOpInstruments(cluster) : undefined;
    if (!inUse || !noOp) return collection;
    const isUnread = (name: 'tracer' | 'meter'): boolean =>
      inUse[name]._reporter?._logger === cluster._logger ||
      inUse[name].constructor === noOp[name].constructor;
    if (!isUnread('tracer') || !isUnread('meter')) return collection;
    return Object.create(collection, { observabilityInstruments: { value: noOp } }) as Collection;
  } catch {
    return collection;
  }
}

/** The native numbers of two services. The SDK keeps them in a file that a bundler must not be sent to. */
const SERVICES = { view: 4, management: 5 };

export interface HttpRequest {
  service: keyof typeof SERVICES;
  method: 'GET' | 'POST' | 'PUT' | 'DELETE';
  /** Already escaped. */
  path: string;
  /** JSON. */
  body?: string;
  timeout: number;
}

/** Makes an HTTP request through the SDK's connection, and gives the reply untouched, whatever its status. */
export async function httpRequest(
  collection: Collection,
  { service, method, path, body = '', timeout }: HttpRequest,
): Promise<{ status: number; body: string }> {
  const conn = inside(collection).cluster?.conn;
  const send =
    conn?.managementFreeform?.bind(conn) ?? unsupported(`make a request to the ${service} service`);
  const headers = body ? { 'content-type': 'application/json' } : {};
  return new Promise((resolve, reject) =>
    send({ type: SERVICES[service], method, path, headers, body, timeout }, (error, response) =>
      error ? reject(fromNative(error)) : resolve(response),
    ),
  );
}

/** The SDK's default for an HTTP request. */
export const HTTP_TIMEOUT = 75_000;

/** A JSON page of the management port. The SDK's own reader of these pages aborts the process on a missing field. */
export async function managementGet<Page>(
  collection: Collection,
  path: string,
  timeout = timeoutOf(collection, 'managementTimeout') ?? HTTP_TIMEOUT,
): Promise<Page> {
  const { status, body } = await httpRequest(collection, {
    service: 'management',
    method: 'GET',
    path,
    timeout,
  });
  if (status !== 200) throw new StewardError(`could not read ${path}: it gave status ${status}`);
  return JSON.parse(body) as Page;
}
