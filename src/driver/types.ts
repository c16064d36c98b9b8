import type { DurabilityLevel, MutationResult, Transcoder } from 'couchbase';
import type { CallbackError } from '../core/bridge';
import type { Interval } from '../core/retry';
import type { Cas } from '../core/sdk-internals';

/** A string of 1 to 250 UTF-8 bytes (246 outside the default collection), or a safe integer. */
export type Key = string | number;

/** An SDK CAS, its decimal string or a bigint. Never zero. */
export type CasInput = Cas | string | bigint | Buffer;

/** Seconds from now (fractions round up; 0 is never), a `Date`, or a Unix timestamp from 10^9 up. */
export type Expiry = number | Date;

/** Documents by key. */
export type Documents<T = unknown> = Readonly<Record<string, T>> | ReadonlyMap<Key, T>;

/** How `atomic` behaves. Each can be set on the driver and on the call, and the call wins. */
export interface AtomicSettings {
  /** Read with `getAndLock` instead of optimistically. Default: `false`. */
  atomicLock?: boolean;
  /** Seconds for which `atomicLock` locks, 1 to 30. Default: 15. */
  lockTime?: number;
  /** Make exactly this many attempts. Default: as many as fit in `atomicTimeout`. */
  atomicRetryTimes?: number;
  /** Milliseconds between attempts. Default: jittered backoff. */
  atomicRetryInterval?: Interval;
  /** Milliseconds for the whole call, or for each attempt with `atomicRetryTimes`. Default: 10,000. */
  atomicTimeout?: number;
  /** Keep the document's expiry. Needs Couchbase Server 7. Default: `false`, which clears it. */
  preserveExpiry?: boolean;
}

export interface DriverOptions extends AtomicSettings {
  /** Retry when the server is busy or the document locked. Default: `false`. */
  retryTemporaryErrors?: boolean;
  /** Attempts in all, the first included. Default: 5. */
  tempRetryTimes?: number;
  /** The first wait in milliseconds; it doubles up to a second, with jitter. A function's wait is exact. Default: 50. */
  tempRetryInterval?: Interval;
  /** Whether the callbacks of multi-key `get` and `remove` get `misses`. Default: `true`. */
  missing?: boolean;
  /** The most requests that one multi-key call keeps in flight. Default: 512. */
  concurrency?: number;
}

/** A driver's options with the defaults filled in. */
export type DriverConfig = DriverOptions &
  Required<Omit<DriverOptions, 'atomicRetryTimes' | 'atomicRetryInterval'>>;

export interface RequestOptions {
  /** Milliseconds for each request. Default: the cluster's `kvTimeout`. */
  timeout?: number;
  /** Default: the cluster's transcoder. */
  transcoder?: Transcoder;
  /** The tracing span to nest under, on SDKs that have them. */
  parentSpan?: object;
}

export interface GetOptions extends RequestOptions {
  /** Also fetch `expiryTime`. The SDK then bypasses the transcoder. */
  withExpiry?: boolean;
  /** Fetch only these paths. The SDK then bypasses the transcoder. */
  project?: string[];
}

export interface LockOptions extends RequestOptions {
  /** Seconds, 1 to 30. Default: 15. */
  lockTime?: number;
}

export interface ReplicaOptions extends RequestOptions {
  /** Prefer a replica's copy, counted from 0 in the order in which they answer. Default: the first copy to answer. */
  index?: number;
}

export interface DurabilityOptions extends RequestOptions {
  /** Default: none. */
  durabilityLevel?: DurabilityLevel;
  /** As in SDK 4. */
  durabilityPersistTo?: number;
  /** As in SDK 4. */
  durabilityReplicateTo?: number;
  /** As in SDK 2: wait until this many nodes have the write on disk. What SDK 4 cannot wait for is refused. */
  persist_to?: number;
  /** As in SDK 2: wait until this many replicas have the write, 0 to 3. */
  replicate_to?: number;
}

export interface InsertOptions extends DurabilityOptions {
  /** Default: never, which also clears an existing expiry. */
  expiry?: Expiry | null;
}

export interface GuardOptions extends DurabilityOptions {
  /** Fail with code 12 unless the document is still at this version. */
  cas?: CasInput | null;
}

export interface WriteOptions extends InsertOptions, GuardOptions {
  /** Keep an existing document's expiry. Default: `false`. */
  preserveExpiry?: boolean;
}

export interface CounterOptions extends InsertOptions {
  /** What a missing counter is created with; `delta` is not added. Default: a missing counter is an error. */
  initial?: number;
}

export interface ManyOptions {
  /** The most requests in flight. Default: the driver's. */
  concurrency?: number;
  /** Stops further requests and rejects with the signal's reason. */
  signal?: AbortSignal;
}

export interface MissingOption {
  /** Whether the callback gets `misses`. Default: the driver's. */
  missing?: boolean;
}

/** The options of a multi-key write: `cas` is given by key, and keys without one are unguarded. */
export type PerKey<Options> = Omit<Options, 'cas'> &
  ManyOptions & { cas?: Documents<CasInput | null | undefined> | CasInput | null };

export interface AtomicOptions extends AtomicSettings, RequestOptions {
  /** Options for the write, in both lock modes. */
  saveOptions?: Omit<WriteOptions, 'cas'>;
  /** Cancels waiting. A write that is on its way is seen through. */
  signal?: AbortSignal;
}

/** What a transform wants done. For `noop`, `value` becomes the call's result. */
export type Decision<T> =
  { action: 'upsert'; value: T } | { action: 'remove'; value?: unknown } | { action: 'noop'; value?: T };

/** Gets the current value, or `undefined` if there is none. It may mutate it, and it may run again. */
export type Transform<T> = (value: T | undefined) => Decision<T> | PromiseLike<Decision<T>>;

export interface ReadResult<T = unknown> {
  key: string;
  value: T;
  /** The same as `value`, under its SDK 4 name. */
  content: T;
  cas: Cas;
  /** Unix seconds, 0 for never. Only with `withExpiry`. */
  expiryTime?: number;
}

export interface WriteResult {
  key: string;
  cas: Cas;
  /** For a `MutationState`. A touch has none. */
  token?: MutationResult['token'];
}

/** A write's result together with the value that it stored. */
export type StoredResult<T> = WriteResult & Omit<ReadResult<T>, 'expiryTime'>;

/** The write's result for an upsert or remove, `undefined` if there was nothing to remove, and `value` for a noop. */
export type AtomicResult<T> = StoredResult<T> | WriteResult | T | undefined;

/** Each distinct key is in exactly one of the three, in input order. */
export interface ManyResult<T> {
  results: Map<string, T>;
  misses: string[];
  errors: Map<string, Error>;
}

/** Gets the hits and misses even together with a `MultiError`. */
export type MultiCallback<T> = (error: CallbackError, results: T[], misses: string[]) => void;
