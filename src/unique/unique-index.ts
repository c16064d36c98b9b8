// Documents whose fields are unique. Each unique value has a claim: a small document, under a key made from the
// value, that names its owner.
//
// The invariant is that a finished document holds the claim on each of its values. Only one document can be named
// by a claim, so no two have the same value. A document takes a claim before it gets the value, and frees it after
// it has lost it. A crash can therefore leave a claim too many but never one too few, and a claim counts only
// while its owner has the value. `insert.ts` and `changes.ts` have the order of the steps, and `claims.ts` how a claim
// changes hands.
import { bridge, type Callback, type Trailing } from '../core/bridge';
import { checkFunction, checkOptions, isBuffer, oneOf, outOfRange, wrongType } from '../core/input/checks';
import { overrideOptions, refuseGuard } from '../core/input/options';
import { markProxyTarget, forwardProxyCalls } from '../core/proxies';
import type { Target } from '../driver/target';
import type {
  Expiry,
  Key,
  Keys,
  ManyOptions,
  NotInferred,
  ReadResult,
  RequestOptions,
  StoredResult,
  WriteResult,
} from '../driver/types';
import { checkStoreSettings } from '../landlord/couchbase/settings';
import type { StoreSettings } from '../landlord/couchbase/store';
import { landlordTtl } from '../landlord/landlord';
import { adopt, type AdoptResult } from './adopt';
import { Changes } from './changes';
import { Claims } from './claims';
import { checkLongEnough } from './expiry';
import { Insert } from './insert';
import { MaxTtlWatch } from './max-ttl';
import { Schema } from './schema';
import { Storage } from './storage';

/** A number is taken as its text. Each item of an array is unique by itself. `null` and `undefined` are no value. */
export type FieldValue = string | number | null | undefined | readonly (string | number | null | undefined)[];

export interface UniqueIndexOptions<T, Field extends string = string> extends Omit<
  StoreSettings,
  'confirmBy' | 'uniqueValues'
> {
  /** Where the documents and their claims go. A bucket stands for its default collection. */
  store: Target;
  /** Part of each claim's key: 1 to 64 letters, digits, `_`, `-` or `.`. So are the names of the fields. */
  name: string;
  /** For each unique field, a function that gives its value in a document. */
  fields: Record<string, (document: T) => FieldValue> &
    Record<NotInferred<Field>, (document: T) => FieldValue>;
  /** Values that give the same text are the same value. Default: as it is. */
  normalize?: ((value: string, field: string) => string) | undefined;
  /** Milliseconds for which a crashed `insert` blocks its key and values. The same in every process. Default: 5,000. */
  ttl?: number | undefined;
}

export type IndexCallOptions = Omit<RequestOptions, 'transcoder'>;

export interface IndexWriteOptions extends IndexCallOptions {
  /** Seconds, at least `ttl` plus 12, or 0 for never. Default: never for `insert`; `update` keeps the document's. */
  expiry?: Expiry | null | undefined;
}

/**
 * Keeps fields of documents unique through insert, update and remove, whenever a process dies. `expiry` is in
 * seconds, and every other time is in milliseconds. `T` is the type of the documents, and `Field` the names of the fields.
 *
 * @example
 * const accounts = new UniqueIndex<{ email?: string | null }, 'email'>({
 *   store: driver,
 *   name: 'account',
 *   fields: { email: ({ email }) => email?.trim() || undefined },
 *   normalize: (value) => value.trim().toLowerCase().normalize('NFC'),
 * });
 * await accounts.insert('account::1', { email: 'Ann@example.com' });
 * const found = await accounts.findBy('email', 'Ann@example.com');
 */
export class UniqueIndex<T = unknown, Field extends string = string> {
  static {
    forwardProxyCalls(this);
  }

  readonly #claims: Claims;
  readonly #changes: Changes;

  constructor(options: UniqueIndexOptions<T, Field>) {
    if (typeof options !== 'object' || !options)
      throw wrongType('options', 'an object with a store, a name and fields', options);
    const schema = new Schema(options.name, options.fields, options.normalize);
    const ttl = landlordTtl(options);
    if (ttl === 0) throw outOfRange('ttl', 'above 0, since its expiry marks a document as unfinished', 0);
    const { operations, write, concurrency } = checkStoreSettings(options.store, options);
    this.#claims = new Claims(
      new Storage({ operations, write, concurrency, ttl }),
      schema,
      new MaxTtlWatch(),
    );
    this.#changes = new Changes(this.#claims);
    markProxyTarget(this);
  }

  /**
   * Creates a document. `expiry` is in seconds.
   *
   * @example
   * await users.insert('user::1', { email: 'a@example.com' });
   *
   * @throws `CollisionError` if the key or a value is taken. Its `fields` name the values.
   * @throws `AmbiguousWriteError` if the write took effect once or not at all.
   */
  insert(key: Key, value: T, options?: IndexWriteOptions): Promise<StoredResult<T>>;
  insert(key: Key, value: T, ...rest: Trailing<IndexWriteOptions, Callback<StoredResult<T>>>): void;
  insert(...args: unknown[]): unknown {
    return bridge(this.#claims.storage.operations.activity, args, 3, (key, value, options) => {
      const { claims, expiry } = this.#call(options);
      return new Insert(claims, this.#key(key), value, expiry).run();
    });
  }

  /**
   * Stores what `change` makes of a document. It may run again. The document keeps its expiry, unless `expiry` (in
   * seconds) is given.
   *
   * @example
   * await users.update('user::1', (user) => ({ ...user, email: 'b@example.com' }));
   *
   * @throws `CollisionError` if a new value is taken, or not found (code 13).
   * @throws `ContentionError` after `atomicTimeout` milliseconds. Nothing was written.
   * @throws `AmbiguousWriteError` if the write took effect once or not at all.
   */
  update(
    key: Key,
    change: (value: T) => T | PromiseLike<T>,
    options?: IndexWriteOptions,
  ): Promise<StoredResult<T>>;
  update(
    key: Key,
    change: (value: T) => T | PromiseLike<T>,
    ...rest: Trailing<IndexWriteOptions, Callback<StoredResult<T>>>
  ): void;
  update(...args: unknown[]): unknown {
    const run = (key: unknown, change: unknown, options: unknown): Promise<unknown> => {
      const { claims, expiry } = this.#call(options);
      return this.#changes.update(claims, this.#key(key), checkFunction('change', change), expiry);
    };
    return bridge(this.#claims.storage.operations.activity, args, 3, run, { ownFunction: 1 });
  }

  /**
   * Removes a document and frees its values. A missing one gives `undefined`.
   *
   * @example
   * await users.remove('user::1');
   *
   * @throws `ContentionError` after `atomicTimeout` milliseconds. Nothing was written.
   * @throws `AmbiguousWriteError` if the write took effect once or not at all.
   */
  remove(key: Key, options?: IndexCallOptions): Promise<WriteResult | undefined>;
  remove(key: Key, ...rest: Trailing<IndexCallOptions, Callback<WriteResult | undefined>>): void;
  remove(...args: unknown[]): unknown {
    return bridge(this.#claims.storage.operations.activity, args, 2, (key, options) =>
      this.#changes.remove(this.#call(options).claims, this.#key(key)),
    );
  }

  /**
   * The document that has this value, or `undefined`. `timeout` is in milliseconds.
   *
   * @example
   * const found = await users.findBy('email', 'a@example.com');
   *
   * @throws `TypeError` if the index has no such field.
   */
  findBy(
    field: Field,
    value: string | number,
    options?: IndexCallOptions,
  ): Promise<ReadResult<T> | undefined>;
  findBy(
    field: Field,
    value: string | number,
    ...rest: Trailing<IndexCallOptions, Callback<ReadResult<T> | undefined>>
  ): void;
  findBy(...args: unknown[]): unknown {
    return bridge(this.#claims.storage.operations.activity, args, 3, (field, value, options) =>
      this.#findBy(this.#call(options).claims, field, value),
    );
  }

  /**
   * Indexes documents that were written without the index. It can be run again.
   *
   * @example
   * const { duplicates, errors } = await users.adopt(['user::1', 'user::2']);
   *
   * @throws `StewardError` under a maxTTL, or when the cluster is gone. One key's failure is in `errors`.
   */
  adopt(keys: Keys | AsyncIterable<Key>, options?: ManyOptions & IndexCallOptions): Promise<AdoptResult>;
  adopt(
    keys: Keys | AsyncIterable<Key>,
    ...rest: Trailing<ManyOptions & IndexCallOptions, Callback<AdoptResult>>
  ): void;
  adopt(...args: unknown[]): unknown {
    return bridge(this.#claims.storage.operations.activity, args, 2, (keys, options) =>
      adopt(this.#call(options).claims, keys, checkOptions(options)),
    );
  }

  /** Checks the options of one call, and gives the claims as it reaches them. */
  #call(given: unknown): { claims: Claims; expiry?: number } {
    if (given == null) return { claims: this.#claims };
    const { settings } = this.#claims.storage;
    const options = checkOptions(given);
    const write = overrideOptions(settings.write, options);
    refuseGuard(write.cas, 'a call of a UniqueIndex');
    checkLongEnough(write.expiry, settings.ttl);
    // Every process must read the documents alike, so a call has no say in that.
    write.transcoder = settings.write.transcoder;
    return { claims: this.#claims.through(new Storage(settings, write)), expiry: write.expiry };
  }

  async #findBy(
    { storage, schema }: Claims,
    givenField: unknown,
    given: unknown,
  ): Promise<ReadResult | undefined> {
    const field = oneOf(...schema.fields)('field', givenField);
    if (given == null) return undefined;
    const { claimKey } = schema.value(field, given);
    const key = (await storage.retrying('get', claimKey, () => storage.readClaim(claimKey)))?.owner;
    const version = key === undefined ? undefined : await storage.readFinished(storage.operations.key(key));
    if (key === undefined || !version) return undefined;
    const value = version.value.decode(storage.transcoder);
    // A document that does not parse cannot be the answer, though it keeps its values.
    const values = schema[isBuffer(value) ? 'readableValuesOf' : 'valuesOf'](
      key,
      version.value,
      storage.transcoder,
      [field],
    );
    return values.has(claimKey) ? { key, value, content: value, cas: version.cas } : undefined;
  }

  #key(given: unknown): string {
    const { storage, schema } = this.#claims;
    const key = storage.operations.key(given);
    if (key.startsWith(schema.prefix))
      throw outOfRange('key', `outside the index's own "${schema.prefix}"`, key);
    return key;
  }
}
