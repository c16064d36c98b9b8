import type { DurabilityLevel, MutationResult, Transcoder } from 'couchbase';
import type { CallbackError } from '../core/bridge';
import type { CodedError } from '../core/errors/classes';
import { type ResultEvent, type RetryHook } from '../core/hooks';
import type { Interval } from '../core/retry';
import type { Cas } from '../core/sdk-internals';

/** A string of 1 to 250 UTF-8 bytes (246 outside the default collection), or a safe integer. */
export type Key = string | number;

/** An array, a `Set` or any other iterable of keys, but not a string. */
export type Keys = Iterable<Key> & object;

/** An SDK CAS, its decimal string or a bigint. Never zero. */
export type CasInput = Cas | string | bigint | Buffer;

/** Seconds from now (fractions round up; 0 is never), a `Date`, or a Unix timestamp from 10^9 up. */
export type Expiry = number | Date;

/** Documents by key. */
export type Documents<T = unknown> = Readonly<Record<string, T>> | ReadonlyMap<Key, T>;

/** `Documents`, or an object whose type is an interface, which TypeScript does not take for a record. */
export type DocumentsInput<Given, T = unknown> =
  | Documents<T>
  | (Given extends Iterable<unknown> | PromiseLike<unknown> | ((...args: never[]) => unknown)
      ? never
      : Given);

/** How `atomic` and `update` behave. Each can be set on the driver and on the call, and the call wins. */
export interface AtomicSettings {
  /** Read with `getAndLock` instead of optimistically. Default: `false`. */
  atomicLock?: boolean | undefined;
  /** Seconds for which `atomicLock` locks, 1 to 30. Default: 15. */
  lockTime?: number | undefined;
  /** Make exactly this many attempts. Default: as many as fit in `atomicTimeout`. */
  atomicRetryTimes?: number | undefined;
  /** Milliseconds between attempts. Default: jittered backoff. */
  atomicRetryInterval?: Interval | undefined;
  /** Milliseconds for the whole call, or for each attempt with `atomicRetryTimes`. Default: 10,000. */
  atomicTimeout?: number | undefined;
  /** Keep the document's expiry. Needs Couchbase Server 7. Default: `false`, so that `atomic` clears it. */
  preserveExpiry?: boolean | undefined;
  /**
   * Wait while an SDK transaction has staged a change to the document, because its commit would overwrite this one.
   * It cannot be combined with `atomicLock`. Default: `true` for an update with an `idempotencyKey`, else `false`.
   */
  waitForTransactions?: boolean | undefined;
}

export interface DriverOptions extends AtomicSettings, Omit<DurabilityOptions, 'parentSpan' | 'signal'> {
  /** Retry when the server is busy or the document locked. Default: `false`. */
  retryTemporaryErrors?: boolean | undefined;
  /** Attempts in all, the first included. Default: 5. */
  tempRetryTimes?: number | undefined;
  /** The first wait in milliseconds; it doubles up to a second, with jitter. A function's wait is exact. Default: 50. */
  tempRetryInterval?: Interval | undefined;
  /** Is told before each of this library's own waits or resends. */
  onRetry?: RetryHook | undefined;
  /** Milliseconds for which updates with an `idempotencyKey` remember it. Default: only the latest 500 keys. */
  rememberFor?: number | undefined;
  /** Whether the callbacks of multi-key `get` and `remove` get `misses`. Default: `true`. */
  missing?: boolean | undefined;
  /** The most requests that one multi-key call keeps in flight. Default: 512. */
  concurrency?: number | undefined;
}

/** A driver's options with the defaults filled in. */
export type DriverConfig = DriverOptions & {
  [
    Name in Exclude<
      keyof DriverOptions,
      | keyof DurabilityOptions
      | 'atomicRetryTimes'
      | 'atomicRetryInterval'
      | 'onRetry'
      | 'waitForTransactions'
      | 'rememberFor'
    >
  ]: NonNullable<DriverOptions[Name]>;
};

export interface RequestOptions {
  /** Milliseconds for each request. Default: the driver's, or else the cluster's `kvTimeout`. */
  timeout?: number | undefined;
  /** Default: the driver's, or else the cluster's. */
  transcoder?: Transcoder | undefined;
  /** The tracing span to nest under, on SDKs that have them. */
  parentSpan?: object | undefined;
  /** Aborting it sends nothing more, and ends a wait or a read. A write that is on its way is seen through. */
  signal?: AbortSignal | undefined;
}

export interface GetOptions extends RequestOptions {
  /** Also fetch `expiryTime`. */
  withExpiry?: boolean | undefined;
  /** Fetch only these paths. The SDK then bypasses the transcoder. */
  project?: string[] | undefined;
}

export interface LockOptions extends RequestOptions {
  /** Seconds, 1 to 30. Default: 15. */
  lockTime?: number | undefined;
}

export interface ReplicaOptions extends RequestOptions {
  /** Prefer a replica's copy, counted from 0 in the order in which they answer. Default: the first copy to answer. */
  index?: number | undefined;
}

export interface DurabilityOptions extends RequestOptions {
  /** Use `'majorityAndPersistActive'` wherever a lost write would matter. Default: the driver's, or else none. */
  durabilityLevel?:
    DurabilityLevel | 'none' | 'majority' | 'majorityAndPersistActive' | 'persistToMajority' | undefined;
  /** As in SDK 4. */
  durabilityPersistTo?: number | undefined;
  /** As in SDK 4. */
  durabilityReplicateTo?: number | undefined;
  /** As in SDK 2: wait until this many nodes have the write on disk. What SDK 4 cannot wait for is refused. */
  persist_to?: number | undefined;
  /** As in SDK 2: wait until this many replicas have the write, 0 to 3. */
  replicate_to?: number | undefined;
}

export interface InsertOptions extends DurabilityOptions {
  /** Seconds from now, or a `Date`. Default: never, which also clears an existing expiry. */
  expiry?: Expiry | null | undefined;
}

export interface GuardOptions extends DurabilityOptions {
  /** Fail with code 12 unless the document is still at this version. */
  cas?: CasInput | null | undefined;
}

export interface WriteOptions extends InsertOptions, GuardOptions {
  /** Keep an existing document's expiry. Default: `false`. */
  preserveExpiry?: boolean | undefined;
}

export interface CounterOptions extends InsertOptions, GuardOptions {
  /** What a missing counter is created with; `delta` is not added. Default: a missing counter is an error. */
  initial?: number | undefined;
}

export interface ManyOptions<Result = unknown> {
  /** The most requests in flight. Default: the driver's. */
  concurrency?: number | undefined;
  /** Stops further requests and rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
  /** Is told of each key as it settles, also of those that were in flight at an abort. */
  onResult?: ((event: ResultEvent<Result>) => unknown) | undefined;
}

export interface MissingOption {
  /** Whether the callback gets `misses`. Default: the driver's. */
  missing?: boolean | undefined;
}

/** The options of a multi-key write. `cas` is given by key and `expiry` may be; a key that is left out has none. */
export type PerKey<Options> = {
  [Name in keyof Options]: Name extends 'cas' | 'expiry'
    ? Options[Name] | Documents<Options[Name]>
    : Options[Name];
} & ManyOptions<WriteResult>;

export interface AtomicOptions extends AtomicSettings, WriteOptions {
  /** Options for the write. They outrank the same options on the call. */
  saveOptions?: WriteOptions | undefined;
}

export interface UpdateOptions extends AtomicOptions {
  /** Names this change, so that a repeat of it changes nothing. See also `rememberFor`. Default: none. */
  idempotencyKey?: Key | undefined;
  /**
   * Text that stands for the request, such as its amount. A repeat of the `idempotencyKey` with another fingerprint
   * fails with an `IdempotencyMismatchError`. Default: none, so that every call with that key is a repeat.
   */
  fingerprint?: string | undefined;
  /**
   * Milliseconds for which the `idempotencyKey` is remembered, however many others follow it. Default: the driver's.
   * Without it, a document remembers only its latest 500 keys.
   */
  rememberFor?: number | undefined;
  /** Keep the document's expiry. Needs Couchbase Server 7. Default: `true`, whatever the driver's options say. */
  preserveExpiry?: boolean | undefined;
  /** Seconds, for a document that this call creates. With `preserveExpiry: false`, for any. Default: never. */
  expiry?: Expiry | null | undefined;
}

/** What a transform wants done. For `noop`, `value` becomes the call's result. */
export type Decision<T> =
  { action: 'upsert'; value: T } | { action: 'remove'; value?: unknown } | { action: 'noop'; value?: T };

/** Gets the current value, or `undefined` if there is none. It may mutate it, and it may run again. */
export type Transform<T> = (value: T | undefined) => Decision<T> | PromiseLike<Decision<T>>;

/** A transform that always stores, so that the call's result is known to be the stored one. */
export type StoringTransform<T> = (
  value: T | undefined,
) => { action: 'upsert'; value: T } | PromiseLike<{ action: 'upsert'; value: T }>;

/** Gets the current value, or `undefined` if there is none, and gives the new one. It may run again. */
export type Update<T> = (value: T | undefined) => T | PromiseLike<T>;

export interface ReadResult<T = unknown> {
  key: string;
  value: T;
  /** The same as `value`, under its SDK 4 name. */
  content: T;
  cas: Cas;
  /** Unix seconds, 0 for never. Only with `withExpiry`. */
  expiryTime?: number | undefined;
}

export interface WriteResult {
  key: string;
  cas: Cas;
  /** For a `MutationState`. A touch has none. */
  token?: MutationResult['token'] | undefined;
}

/** A write's result together with the value that it stored. */
export type StoredResult<T> = WriteResult & Omit<ReadResult<T>, 'expiryTime'>;

/** If `isRepeat`, an earlier call had made the change, and `value` is the document's current one. */
export type KeyedResult<T> = StoredResult<T> & { isRepeat: boolean };

/** The write's result for an upsert or remove, `undefined` if there was nothing to remove, and `value` for a noop. */
export type AtomicResult<T> = StoredResult<T> | WriteResult | T | undefined;

/** A `Map` by key, in which an integer key is found in either form. */
export interface KeyMap<T> extends Map<string, T> {
  get(key: Key): T | undefined;
  has(key: Key): boolean;
}

/** Each distinct key is in exactly one of the three, in input order. */
export interface ManyResult<T> {
  results: KeyMap<T>;
  misses: string[];
  errors: KeyMap<CodedError>;
}

/** Gets the hits and misses even together with a `MultiError`. */
export type MultiCallback<T> = (error: CallbackError, results: T[], misses: string[]) => void;

/** `T`, without letting an argument decide what it is. TypeScript has this as `NoInfer` only from 5.4 on. */
export type NotInferred<T> = [T][T extends unknown ? 0 : never];

/** The document type of one call. A typed driver fixes it, unless the call names another. An untyped one infers it. */
export type DocumentOf<Doc, T> = unknown extends Doc ? T : NotInferred<T>;

/** The documents of a multi-key write. On a typed driver each must be a `T`. On an untyped one they may be anything. */
export type DocumentsOf<Doc, T, Given> = unknown extends Doc
  ? DocumentsInput<Given> | DocumentsInput<Extract<NotInferred<T>, object>>
  : DocumentsInput<Given & { readonly [Name in keyof Given]: NotInferred<T> }, NotInferred<T>>;
