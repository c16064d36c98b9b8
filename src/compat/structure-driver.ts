import { bridge, type Callback, type Trailing } from '../core/bridge';
import { seeThroughProxies } from '../core/proxies';
import { KeyValueDriver } from '../driver/driver';
import type {
  Key,
  ReadResult,
  RequestOptions,
  StoredResult,
  WriteOptions,
  WriteResult,
} from '../driver/types';
import { Structures, type CreateOption, type Push, type StructureOptions } from './structures';

/** Adds SDK 2's map, list, set and queue helpers. A missing document fails with code 13, a missing path with 63. */
export class StructureDriver extends KeyValueDriver {
  static {
    seeThroughProxies(this);
  }

  readonly #structures = new Structures(this);

  /** Reads the member at a sub-document path. */
  mapGet<T = unknown>(key: Key, path: string, options?: RequestOptions): Promise<ReadResult<T>>;
  mapGet<T = unknown>(
    key: Key,
    path: string,
    ...rest: Trailing<RequestOptions, Callback<ReadResult<T>>>
  ): void;
  mapGet(...args: unknown[]): unknown {
    return bridge(args, (key, path, options) => this.#structures.member(key, path, options));
  }

  /** Adds a member. One that exists fails with code 72. */
  mapAdd(key: Key, path: string, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  mapAdd(
    key: Key,
    path: string,
    value: unknown,
    ...rest: Trailing<StructureOptions, Callback<WriteResult>>
  ): void;
  mapAdd(...args: unknown[]): unknown {
    return bridge(args, (key, path, value, options) => this.#structures.addMember(key, path, value, options));
  }

  /** Removes a member. */
  mapRemove(key: Key, path: string, options?: WriteOptions): Promise<WriteResult>;
  mapRemove(key: Key, path: string, ...rest: Trailing<WriteOptions, Callback<WriteResult>>): void;
  mapRemove(...args: unknown[]): unknown {
    return bridge(args, (key, path, options) => this.#structures.removeMember(key, path, options));
  }

  /** Counts the members. */
  mapSize(key: Key, options?: RequestOptions): Promise<ReadResult<number>>;
  mapSize(key: Key, ...rest: Trailing<RequestOptions, Callback<ReadResult<number>>>): void;
  mapSize(...args: unknown[]): unknown {
    return this.#size(args);
  }

  /** Reads the item at an index; -1 is the last. */
  listGet<T = unknown>(key: Key, index: number, options?: RequestOptions): Promise<ReadResult<T>>;
  listGet<T = unknown>(
    key: Key,
    index: number,
    ...rest: Trailing<RequestOptions, Callback<ReadResult<T>>>
  ): void;
  listGet(...args: unknown[]): unknown {
    return bridge(args, (key, index, options) => this.#structures.item(key, index, options));
  }

  /** Adds an item at the end. */
  listAppend(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  listAppend(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  listAppend(...args: unknown[]): unknown {
    return this.#push('arrayAppend', 'createList', args);
  }

  /** Another name for `listAppend`. */
  listPush(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  listPush(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  listPush(...args: unknown[]): unknown {
    return this.#push('arrayAppend', 'createList', args);
  }

  /** Adds an item at the start. */
  listPrepend(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  listPrepend(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  listPrepend(...args: unknown[]): unknown {
    return this.#push('arrayPrepend', 'createList', args);
  }

  /** Another name for `listPrepend`, as in SDK 2. It removes nothing. */
  listShift(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  listShift(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  listShift(...args: unknown[]): unknown {
    return this.#push('arrayPrepend', 'createList', args);
  }

  /** Removes the item at an index. */
  listRemove(key: Key, index: number, options?: WriteOptions): Promise<WriteResult>;
  listRemove(key: Key, index: number, ...rest: Trailing<WriteOptions, Callback<WriteResult>>): void;
  listRemove(...args: unknown[]): unknown {
    return bridge(args, (key, index, options) => this.#structures.removeItem(key, index, options));
  }

  /** Overwrites the item at an index. */
  listSet(key: Key, index: number, value: unknown, options?: WriteOptions): Promise<WriteResult>;
  listSet(
    key: Key,
    index: number,
    value: unknown,
    ...rest: Trailing<WriteOptions, Callback<WriteResult>>
  ): void;
  listSet(...args: unknown[]): unknown {
    return bridge(args, (key, index, value, options) => this.#structures.setItem(key, index, value, options));
  }

  /** Counts the items. */
  listSize(key: Key, options?: RequestOptions): Promise<ReadResult<number>>;
  listSize(key: Key, ...rest: Trailing<RequestOptions, Callback<ReadResult<number>>>): void;
  listSize(...args: unknown[]): unknown {
    return this.#size(args);
  }

  /** Adds a scalar. One that is there fails with code 72. */
  setAdd(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  setAdd(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  setAdd(...args: unknown[]): unknown {
    return this.#push('arrayAddUnique', 'createSet', args);
  }

  /** Whether a scalar is in the set. */
  setExists(key: Key, value: unknown, options?: RequestOptions): Promise<ReadResult<boolean>>;
  setExists(key: Key, value: unknown, ...rest: Trailing<RequestOptions, Callback<ReadResult<boolean>>>): void;
  setExists(...args: unknown[]): unknown {
    return bridge(args, (key, value, options) =>
      this.#structures.survey(key, options, (values) => values.includes(value)),
    );
  }

  /** Removes a scalar if it is there, without losing concurrent changes. */
  setRemove(key: Key, value: unknown, options?: WriteOptions): Promise<WriteResult>;
  setRemove(key: Key, value: unknown, ...rest: Trailing<WriteOptions, Callback<WriteResult>>): void;
  setRemove(...args: unknown[]): unknown {
    return bridge(args, (key, value, options) => this.#structures.removeValue(key, value, options));
  }

  /** Counts the items. */
  setSize(key: Key, options?: RequestOptions): Promise<ReadResult<number>>;
  setSize(key: Key, ...rest: Trailing<RequestOptions, Callback<ReadResult<number>>>): void;
  setSize(...args: unknown[]): unknown {
    return this.#size(args);
  }

  /** Adds an item to the queue. */
  queuePush(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  queuePush(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  queuePush(...args: unknown[]): unknown {
    return this.#push('arrayPrepend', 'createQueue', args);
  }

  /** Takes the oldest item; no two callers get the same one. An empty queue fails with code 63. */
  queuePop<T = unknown>(key: Key, options?: WriteOptions): Promise<StoredResult<T>>;
  queuePop<T = unknown>(key: Key, ...rest: Trailing<WriteOptions, Callback<StoredResult<T>>>): void;
  queuePop(...args: unknown[]): unknown {
    return bridge(args, (key, options) => this.#structures.pop(key, options));
  }

  /** Counts the items. */
  queueSize(key: Key, options?: RequestOptions): Promise<ReadResult<number>>;
  queueSize(key: Key, ...rest: Trailing<RequestOptions, Callback<ReadResult<number>>>): void;
  queueSize(...args: unknown[]): unknown {
    return this.#size(args);
  }

  #size(args: unknown[]): unknown {
    return bridge(args, (key, options) => this.#structures.survey(key, options, (values) => values.length));
  }

  #push(method: Push, createOption: CreateOption, args: unknown[]): unknown {
    return bridge(args, (key, value, options) =>
      this.#structures.push(method, createOption, key, value, options),
    );
  }
}
