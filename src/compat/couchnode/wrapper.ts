import type { Bucket } from 'couchbase';
import { bridge, type Callback, type CallbackError, type Shape, type Trailing } from '../../core/bridge';
import {
  asKeyList,
  checkCas,
  checkDelta,
  checkEntries,
  checkOptions,
  checkWhole,
  isKeyList,
  isRecord,
  optional,
  outOfRange,
  type Options,
} from '../../core/input/checks';
import { errors } from '../../core/errors/codes';
import { VERBATIM } from '../../core/documents/encoding';
import { mismatch } from '../../core/errors/legacy-codes';
import { subRequestOptions, lockTimeOf, type CheckedWrite } from '../../core/input/options';
import { markProxyTarget, forwardProxyCalls } from '../../core/proxies';
import type { Cas } from '../../core/sdk-internals';
import { driverFor, type Driver } from '../../driver/driver';
import { casByKey, checkKeys, eachKey, isByKey, storeEach, writeEach } from '../../driver/many';
import type { Operations, StoreOperation } from '../../driver/operations';
import { type Target } from '../../driver/target';
import type {
  CasInput,
  CounterOptions,
  Documents,
  DocumentsInput,
  Expiry,
  GetOptions,
  GuardOptions,
  InsertOptions,
  Key,
  Keys,
  LockOptions,
  ManyOptions,
  PerKey,
  ReadResult,
  RequestOptions,
  WriteOptions,
} from '../../driver/types';
import { BucketManager } from '../manager';
import { runQuery, type Query, type QueryMeta, type QueryParameters, type QueryResult } from '../query';
import { ViewQuery } from '../view-query';
import { isReplyColumn, replyWith, type Field, type Outcome, type Outcomes, type Reply } from './replies';

export type OneOrMany = Key | Keys;
export type Found<T> = Pick<Reply<T>, 'results' | 'cas' | 'misses'>;
export type FoundCallback<T> = (
  error: CallbackError,
  results: Record<string, T>,
  cas: Record<string, Cas>,
  misses: string[],
) => void;
export type Changed = Pick<Reply, 'cas' | 'misses'>;
export type ChangedCallback = (error: CallbackError, cas: Record<string, Cas>, misses: string[]) => void;
type Limit = 'maxReadsPerOp' | 'maxWritesPerOp';
export type IndexOptions = RequestOptions &
  ManyOptions & { index?: number | Record<string, number> | undefined };

/** In couchnode, an empty object as a key's CAS means that the key has no CAS. */
function withoutEmpty(cas: unknown): unknown {
  if (!isByKey(cas)) return cas;
  return Object.fromEntries(
    Object.entries(cas).filter(([, each]) => !isByKey(each) || Object.keys(each).length > 0),
  );
}

/** couchnode's bucket. Each key-value method takes one key or many, and a missing key is not an error. */
export class Wrapper {
  static {
    forwardProxyCalls(this);
  }

  /** The SDK's bucket, or the `sdk2Bucket` that was wrapped. */
  readonly bucket: Bucket;
  /** SDK 2's error codes by name. */
  readonly errors = errors;
  /** The most reads that one call keeps in flight. The default, 0, means the driver's `concurrency`. */
  maxReadsPerOp = 0;
  /** The most writes that one call keeps in flight. The default, 0, means the driver's `concurrency`. */
  maxWritesPerOp = 0;
  /** Starts a view query. It also holds the builder's constants. */
  readonly viewQuery = Object.assign((ddoc: string, name: string) => ViewQuery.from(ddoc, name), {
    Update: ViewQuery.Update,
    Order: ViewQuery.Order,
    ErrorMode: ViewQuery.ErrorMode,
  });
  readonly #driver: Driver;

  constructor(target: Target) {
    this.#driver = driverFor(target);
    this.bucket = this.#driver.bucket;
    markProxyTarget(this);
  }

  /** Reads documents. */
  get<T = unknown>(keys: OneOrMany, options?: GetOptions & ManyOptions): Promise<Found<T>>;
  get<T = unknown>(keys: OneOrMany, ...rest: Trailing<GetOptions & ManyOptions, FoundCallback<T>>): this;
  get(...args: unknown[]): unknown {
    const run = (keys: unknown, options: unknown): Promise<Outcomes> => {
      const checked = this.#operations.readOptions(options);
      return this.#read(keys, options, (key) => this.#operations.get(key, checked));
    };
    return bridge(this.#operations.activity, args, 2, run, this.#found);
  }

  /** Reads and locks documents. A document that is already locked fails with an error that has `casFailure`. */
  getAndLock<T = unknown>(keys: OneOrMany, options?: LockOptions & ManyOptions): Promise<Found<T>>;
  getAndLock<T = unknown>(
    keys: OneOrMany,
    ...rest: Trailing<LockOptions & ManyOptions, FoundCallback<T>>
  ): this;
  getAndLock(...args: unknown[]): unknown {
    const run = (keys: unknown, options: unknown): Promise<Outcomes> => {
      const [lockTime, checked] = [lockTimeOf(options), this.#operations.requestOptions(options)];
      return this.#read(keys, options, (key) => this.#operations.getAndLock(key, lockTime, checked));
    };
    return bridge(this.#operations.activity, args, 2, run, this.#found);
  }

  /** Reads documents and sets their expiry. */
  getAndTouch<T = unknown>(
    keys: OneOrMany,
    expiry: Expiry | Documents<Expiry>,
    options?: PerKey<GuardOptions>,
  ): Promise<Found<T>>;
  getAndTouch<T = unknown>(
    keys: OneOrMany,
    expiry: Expiry | Documents<Expiry>,
    ...rest: Trailing<PerKey<GuardOptions>, FoundCallback<T>>
  ): this;
  getAndTouch(...args: unknown[]): unknown {
    const run = (keys: unknown, expiry: unknown, options: unknown): Promise<Outcomes> =>
      this.#write(
        keys,
        { ...checkOptions(options), expiry },
        (key, keyOptions) => this.#operations.getAndTouch(key, keyOptions.expiry ?? 0, keyOptions),
        'maxReadsPerOp',
      );
    return bridge(this.#operations.activity, args, 3, run, this.#found);
  }

  /** Reads copies that may be out of date. `index` may be given by key. */
  getReplica<T = unknown>(keys: OneOrMany, options?: IndexOptions): Promise<Found<T>>;
  getReplica<T = unknown>(keys: OneOrMany, ...rest: Trailing<IndexOptions, FoundCallback<T>>): this;
  getReplica(...args: unknown[]): unknown {
    const run = (keys: unknown, options: unknown): Promise<Outcomes> => {
      const [{ index }, checked] = [checkOptions(options), this.#operations.requestOptions(options)];
      const check = (value: unknown): number | undefined => optional('index', value, checkWhole);
      const shared = isRecord(index) ? undefined : check(index);
      const byKey = new Map(
        Object.entries(isRecord(index) ? index : {}).map(([key, each]) => [key, check(each)]),
      );
      return this.#read(keys, options, (key) =>
        this.#operations.getReplica(key, byKey.get(key) ?? shared, checked),
      );
    };
    return bridge(this.#operations.activity, args, 2, run, this.#found);
  }

  /**
   * Adds `delta`, which may be negative, to counters. Without `initial`, a missing counter is listed in
   * `misses`.
   */
  counter(keys: OneOrMany, delta: number, options?: PerKey<CounterOptions>): Promise<Found<number>>;
  counter(
    keys: OneOrMany,
    delta: number,
    ...rest: Trailing<PerKey<CounterOptions>, FoundCallback<number>>
  ): this;
  counter(...args: unknown[]): unknown {
    const run = (keys: unknown, delta: unknown, options: unknown): Promise<Outcomes> => {
      const [step, initial] = [
        checkDelta('delta', delta),
        optional('initial', checkOptions(options).initial, checkWhole),
      ];
      return this.#write(keys, options, (key, keyOptions) =>
        this.#operations.counter(key, step, initial, keyOptions),
      );
    };
    return bridge(this.#operations.activity, args, 3, run, this.#found);
  }

  /** Creates documents. Keys that already exist are listed in `existing`, and are not an error. */
  insert<Given extends object = never>(
    tuples: DocumentsInput<Given>,
    options?: PerKey<InsertOptions>,
  ): Promise<Pick<Reply, 'cas' | 'existing'>>;
  insert<Given extends object = never>(
    tuples: DocumentsInput<Given>,
    ...rest: Trailing<
      PerKey<InsertOptions>,
      (error: CallbackError, cas: Record<string, Cas>, existing: string[]) => void
    >
  ): this;
  insert(...args: unknown[]): unknown {
    return this.#store('insert', args, 'cas', 'existing');
  }

  /**
   * Creates or overwrites documents. A key with a `cas` is not created; if it is missing, it is listed in
   * `misses`.
   */
  upsert<Given extends object = never>(
    tuples: DocumentsInput<Given>,
    options?: PerKey<WriteOptions>,
  ): Promise<Changed>;
  upsert<Given extends object = never>(
    tuples: DocumentsInput<Given>,
    ...rest: Trailing<PerKey<WriteOptions>, ChangedCallback>
  ): this;
  upsert(...args: unknown[]): unknown {
    return this.#store('upsert', args, 'cas', 'misses');
  }

  /** Overwrites documents that exist. */
  replace<Given extends object = never>(
    tuples: DocumentsInput<Given>,
    options?: PerKey<WriteOptions>,
  ): Promise<Changed>;
  replace<Given extends object = never>(
    tuples: DocumentsInput<Given>,
    ...rest: Trailing<PerKey<WriteOptions>, ChangedCallback>
  ): this;
  replace(...args: unknown[]): unknown {
    return this.#store('replace', args, 'cas', 'misses');
  }

  /** Adds text or bytes at the end of documents. */
  append(keys: OneOrMany, fragment: string | Buffer, options?: PerKey<GuardOptions>): Promise<Changed>;
  append(
    keys: OneOrMany,
    fragment: string | Buffer,
    ...rest: Trailing<PerKey<GuardOptions>, ChangedCallback>
  ): this;
  append(...args: unknown[]): unknown {
    return this.#concatenate('append', args);
  }

  /** Adds text or bytes at the start of documents. */
  prepend(keys: OneOrMany, fragment: string | Buffer, options?: PerKey<GuardOptions>): Promise<Changed>;
  prepend(
    keys: OneOrMany,
    fragment: string | Buffer,
    ...rest: Trailing<PerKey<GuardOptions>, ChangedCallback>
  ): this;
  prepend(...args: unknown[]): unknown {
    return this.#concatenate('prepend', args);
  }

  /** Removes documents. */
  remove(keys: OneOrMany, options?: PerKey<GuardOptions>): Promise<Changed>;
  remove(keys: OneOrMany, ...rest: Trailing<PerKey<GuardOptions>, ChangedCallback>): this;
  remove(...args: unknown[]): unknown {
    return bridge(
      this.#operations.activity,
      args,
      2,
      (keys, options) =>
        this.#write(keys, options, (key, keyOptions) => this.#operations.remove(key, keyOptions)),
      this.#changed,
    );
  }

  /** Sets the expiry of documents. */
  touch(
    keys: OneOrMany,
    expiry: Expiry | Documents<Expiry>,
    options?: PerKey<GuardOptions>,
  ): Promise<Changed>;
  touch(
    keys: OneOrMany,
    expiry: Expiry | Documents<Expiry>,
    ...rest: Trailing<PerKey<GuardOptions>, ChangedCallback>
  ): this;
  touch(...args: unknown[]): unknown {
    const run = (keys: unknown, expiry: unknown, options: unknown): Promise<Outcomes> =>
      this.#write(keys, { ...checkOptions(options), expiry }, (key, keyOptions) =>
        this.#operations.touch(key, keyOptions.expiry ?? 0, keyOptions),
      );
    return bridge(this.#operations.activity, args, 3, run, this.#changed);
  }

  /** Releases locks. For each key that exists, `results` says whether it was unlocked. */
  unlock(
    keys: OneOrMany,
    cas: CasInput | Documents<CasInput>,
    options?: RequestOptions,
  ): Promise<Pick<Reply<boolean>, 'results' | 'misses'>>;
  unlock(
    keys: OneOrMany,
    cas: CasInput | Documents<CasInput>,
    ...rest: Trailing<
      RequestOptions,
      (error: CallbackError, results: Record<string, boolean>, misses: string[]) => void
    >
  ): this;
  unlock(...args: unknown[]): unknown {
    const run = async (given: unknown, cas: unknown, options: unknown): Promise<Outcomes> => {
      const keys = asKeyList(given);
      const locks = casByKey(keys.map(String), withoutEmpty(cas));
      // `getAndLock` returns no CAS for a missing key, and callers pass its result straight back. So allow
      // gaps there.
      const mayHaveGaps = cas != null && (isKeyList(given) || isReplyColumn(cas));
      if (!mayHaveGaps) checkCas('cas', locks.get(String(keys[0])));
      const outcomes = await this.#write(
        keys,
        { ...checkOptions(options), signal: undefined },
        async (key, keyOptions) => {
          const lock = locks.get(key);
          if (lock) return this.#operations.unlock(key, lock, keyOptions).then(() => ({ value: true }));
          await this.#operations.get(key, subRequestOptions(keyOptions, { transcoder: VERBATIM }));
          throw mismatch('unlock');
        },
      );
      for (const key of outcomes.errors.keys()) outcomes.results.set(key, { value: false });
      return outcomes;
    };
    return bridge(this.#operations.activity, args, 3, run, replyWith(this, 'results', 'misses'));
  }

  /** Runs a view query, or a SQL++ statement with positional or named parameters. */
  query<Row = unknown>(query: Query, params?: QueryParameters): Promise<QueryResult<Row>>;
  query<Row = unknown>(
    query: Query,
    ...rest: Trailing<QueryParameters, (error: CallbackError, results: Row[], meta: QueryMeta) => void>
  ): this;
  query(...args: unknown[]): unknown {
    return bridge(
      this.#operations.activity,
      args,
      2,
      (query, params) => runQuery(this.#driver, query, params),
      {
        returns: this,
        callback: ({ results, meta }) => [null, results, meta],
      },
    );
  }

  /** Returns SDK 2's bucket manager, for flush and design documents. */
  manager(): BucketManager {
    return new BucketManager(this.#operations);
  }

  /**
   * Waits for the running calls to finish, and then closes the whole cluster connection. SDK 4 cannot close
   * one bucket.
   */
  disconnect(callback: Callback<void> = () => {}): this {
    bridge(this.#operations.activity, [callback], 0, () => this.#operations.activity.close());
    return this;
  }

  get #operations(): Operations {
    return this.#driver.operations;
  }

  get #found(): Shape<Outcomes> {
    return replyWith(this, 'results', 'cas', 'misses');
  }

  get #changed(): Shape<Outcomes> {
    return replyWith(this, 'cas', 'misses');
  }

  /** As in couchnode, an empty key among several fails only that key. `run` gets the other keys. */
  async #withoutEmptyKey<Item>(
    items: Item[],
    keyOf: (item: Item) => unknown,
    run: (others: Item[]) => Promise<Outcomes>,
  ): Promise<Outcomes> {
    const others = items.filter((item) => keyOf(item) !== '');
    if (others.length === items.length || others.length === 0) return run(items);
    const outcomes = await run(others);
    const error = Object.assign(outOfRange('key', 'a non-empty string', ''), {
      code: errors.cLibInvalidArgument,
    });
    outcomes.errors.set('', error);
    return outcomes;
  }

  #forKeys(given: unknown, run: (keys: string[]) => Promise<Outcomes>): Promise<Outcomes> {
    return this.#withoutEmptyKey(
      asKeyList(given),
      (key) => key,
      (others) => run(checkKeys(this.#operations, others)),
    );
  }

  #limited(limit: Limit, given: unknown): Options {
    const options = checkOptions(given);
    return {
      ...options,
      cas: withoutEmpty(options.cas),
      concurrency: options.concurrency ?? (checkWhole(limit, this[limit]) || undefined),
    };
  }

  #read(keys: unknown, options: unknown, work: (key: string) => Promise<ReadResult>): Promise<Outcomes> {
    return this.#forKeys(keys, (checked) =>
      eachKey(this.#operations, checked, this.#limited('maxReadsPerOp', options), 'read', work),
    );
  }

  #write(
    keys: unknown,
    options: unknown,
    work: (key: string, own: CheckedWrite) => Promise<Outcome>,
    limit: Limit = 'maxWritesPerOp',
  ): Promise<Outcomes> {
    return this.#forKeys(keys, (checked) =>
      writeEach(this.#operations, checked, this.#limited(limit, options), work),
    );
  }

  #store(operation: StoreOperation, args: unknown[], ...fields: Field[]): unknown {
    const run = (tuples: unknown, options: unknown): Promise<Outcomes> =>
      this.#withoutEmptyKey(
        checkEntries('documents', tuples),
        ([key]) => key,
        (others) =>
          storeEach(this.#operations, operation, new Map(others), this.#limited('maxWritesPerOp', options)),
      );
    return bridge(this.#operations.activity, args, 2, run, replyWith(this, ...fields));
  }

  #concatenate(method: 'append' | 'prepend', args: unknown[]): unknown {
    const run = (keys: unknown, fragment: unknown, options: unknown): Promise<Outcomes> => {
      const bytes = this.#operations.fragment(fragment, this.#operations.requestOptions(options));
      return this.#write(keys, options, (key, keyOptions) =>
        this.#operations.concatenate(method, key, bytes, keyOptions),
      );
    };
    return bridge(this.#operations.activity, args, 3, run, this.#changed);
  }
}

/** Wraps a bucket, collection or driver. A wrapper is returned as it is. */
export function wrap(target: Target | Wrapper): Wrapper {
  return target instanceof Wrapper ? target : new Wrapper(target);
}
