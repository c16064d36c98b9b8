/**
 * Documents whose fields are unique. Each unique value has a claim: a small document, under a key made from the
 * value, that names its owner.
 *
 * The invariant is that a confirmed document holds the claim on each of its values. Only one document can be named
 * by a claim, so no two have the same value. A document takes a claim before it gets the value, and frees it after
 * it has lost it. A crash can therefore leave a claim too many but never one too few, and a claim counts only
 * while its owner has the value. `writes.ts` has the order of the steps, and `claims.ts` how a claim changes hands.
 */
import { bridge, type Callback, type Trailing } from '../core/bridge';
import { checkFunction, checkOptions, oneOf, outOfRange, wrongType } from '../core/input/checks';
import { anchor, seeThroughProxies } from '../core/proxies';
import type { Target } from '../driver/target';
import type { Key, Keys, ManyOptions, ReadResult, StoredResult, WriteResult } from '../driver/types';
import { CouchbaseStore, type StoreSettings } from '../landlord/couchbase/store';
import { Landlord } from '../landlord/landlord';
import { adopt, type AdoptResult } from './adopt';
import { Claims } from './claims';
import { Schema } from './schema';
import { Storage } from './storage';
import { Writes } from './writes';

/** A number is taken as its text. Each item of an array is unique by itself. `null` and `undefined` are no value. */
export type FieldValue = string | number | null | undefined | readonly (string | number | null | undefined)[];

export interface UniqueIndexOptions<T> extends Omit<StoreSettings, 'confirmBy' | 'uniqueValues'> {
  /** Where the documents and their claims go. A bucket stands for its default collection. */
  store: Target;
  /** Part of each claim's key: 1 to 64 letters, digits, `_`, `-` or `.`. So are the names of the fields. */
  name: string;
  /** For each unique field, a function that gives its value in a document. */
  fields: Record<string, (document: T) => FieldValue>;
  /** Values that give the same text are the same value. Default: as it is. */
  normalize?: ((value: string, field: string) => string) | undefined;
  /** Milliseconds that an `insert` may take, and for which a crashed one blocks its key and values. Default: 5,000. */
  ttl?: number | undefined;
}

/** Keeps fields of documents unique through insert, update and remove, whenever a process dies. */
export class UniqueIndex<T = unknown> {
  static {
    seeThroughProxies(this);
  }

  readonly #parts: { storage: Storage; schema: Schema; claims: Claims };
  readonly #writes: Writes;

  constructor(options: UniqueIndexOptions<T>) {
    if (typeof options !== 'object' || !options)
      throw wrongType('options', 'an object with a store, a name and fields', options);
    const schema = new Schema(options.name, options.fields, options.normalize);
    if (options.ttl === 0)
      throw outOfRange('ttl', 'above 0, since its expiry marks a document as unfinished', 0);
    // Two inserts can write equal bytes to one key, so those prove nothing here.
    const store = new CouchbaseStore({
      ...options,
      bucket: options.store,
      confirmBy: 'replace',
      uniqueValues: false,
    });
    const storage = new Storage(store.operations, store.settings, store.settings.concurrency);
    const claims = new Claims(storage, schema);
    this.#parts = { storage, schema, claims };
    this.#writes = new Writes(
      storage,
      schema,
      claims,
      new Landlord({ ...options, store, onRetry: undefined }),
    );
    anchor(this);
  }

  /** Creates a document. If its key or a value is taken, it fails with a `CollisionError` that lists the `fields`. */
  insert(key: Key, value: T): Promise<StoredResult<T>>;
  insert(key: Key, value: T, callback: Callback<StoredResult<T>>): void;
  insert(...args: unknown[]): unknown {
    return bridge(args, (key, value) => this.#writes.insert(this.#key(key), value));
  }

  /** Stores what `change` makes of a document. It may run again. A missing document fails with code 13. */
  update(key: Key, change: (value: T) => T | PromiseLike<T>): Promise<StoredResult<T>>;
  update(key: Key, change: (value: T) => T | PromiseLike<T>, callback: Callback<StoredResult<T>>): void;
  update(...args: unknown[]): unknown {
    return bridge(
      args,
      (key, change) => this.#writes.update(this.#key(key), checkFunction('change', change)),
      {
        ownFunction: 1,
      },
    );
  }

  /** Removes a document and frees its values. A missing one gives `undefined`. */
  remove(key: Key): Promise<WriteResult | undefined>;
  remove(key: Key, callback: Callback<WriteResult | undefined>): void;
  remove(...args: unknown[]): unknown {
    return bridge(args, (key) => this.#writes.remove(this.#key(key)));
  }

  /** The document that has this value, or `undefined`. */
  findBy(field: string, value: string | number): Promise<ReadResult<T> | undefined>;
  findBy(field: string, value: string | number, callback: Callback<ReadResult<T> | undefined>): void;
  findBy(...args: unknown[]): unknown {
    return bridge(args, (field, value) => this.#findBy(field, value));
  }

  /** Takes the claims for documents that were written without the index. It can be run again. */
  adopt(keys: Keys | AsyncIterable<Key>, options?: ManyOptions): Promise<AdoptResult>;
  adopt(keys: Keys | AsyncIterable<Key>, ...rest: Trailing<ManyOptions, Callback<AdoptResult>>): void;
  adopt(...args: unknown[]): unknown {
    return bridge(args, (keys, options) => adopt(this.#parts, keys, checkOptions(options)));
  }

  async #findBy(givenField: unknown, given: unknown): Promise<ReadResult | undefined> {
    const { storage, schema } = this.#parts;
    const field = oneOf(...schema.fields)('field', givenField);
    if (given == null) return undefined;
    const { claimKey } = schema.value(field, given);
    const key = (await storage.readClaim(claimKey))?.owner;
    const version = key === undefined ? undefined : await storage.readConfirmed(storage.operations.key(key));
    if (key === undefined || !version) return undefined;
    const value = version.stored.decode(storage.transcoder);
    return schema.valuesOf(key, value, [field]).has(claimKey)
      ? { key, value, content: value, cas: version.cas }
      : undefined;
  }

  #key(given: unknown): string {
    const { storage, schema } = this.#parts;
    const key = storage.operations.key(given);
    if (key.startsWith(schema.prefix))
      throw outOfRange('key', `outside the index's own "${schema.prefix}"`, key);
    return key;
  }
}
