import { bridge, type Callback, type Trailing } from '../core/bridge';
import type { Driver } from '../driver/driver';
import type {
  Key,
  ReadResult,
  RequestOptions,
  StoredResult,
  WriteOptions,
  WriteResult,
} from '../driver/types';
import { Structures, type CreateOption, type Push, type StructureOptions } from './structures';

/** SDK 2's map, list, set and queue helpers. A missing document fails with code 13, a missing path with 63. */
export class StructureMethods {
  /** Reads the member at a sub-document path. */
  mapGet<T = unknown>(key: Key, path: string, options?: RequestOptions): Promise<ReadResult<T>>;
  mapGet<T = unknown>(
    key: Key,
    path: string,
    ...rest: Trailing<RequestOptions, Callback<ReadResult<T>>>
  ): void;
  mapGet(this: Driver, ...args: unknown[]): unknown {
    return bridge(this.operations.activity, args, 3, (key, path, options) =>
      new Structures(this).member(key, path, options),
    );
  }

  /** Adds a member. Fails with code 72 if it already exists. */
  mapAdd(key: Key, path: string, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  mapAdd(
    key: Key,
    path: string,
    value: unknown,
    ...rest: Trailing<StructureOptions, Callback<WriteResult>>
  ): void;
  mapAdd(this: Driver, ...args: unknown[]): unknown {
    return bridge(this.operations.activity, args, 4, (key, path, value, options) =>
      new Structures(this).addMember(key, path, value, options),
    );
  }

  /** Removes a member. */
  mapRemove(key: Key, path: string, options?: WriteOptions): Promise<WriteResult>;
  mapRemove(key: Key, path: string, ...rest: Trailing<WriteOptions, Callback<WriteResult>>): void;
  mapRemove(this: Driver, ...args: unknown[]): unknown {
    return bridge(this.operations.activity, args, 3, (key, path, options) =>
      new Structures(this).removeMember(key, path, options),
    );
  }

  /** Counts the members. */
  mapSize(key: Key, options?: RequestOptions): Promise<ReadResult<number>>;
  mapSize(key: Key, ...rest: Trailing<RequestOptions, Callback<ReadResult<number>>>): void;
  mapSize(this: Driver, ...args: unknown[]): unknown {
    return size(this, args);
  }

  /** Reads the item at an index; -1 is the last. */
  listGet<T = unknown>(key: Key, index: number, options?: RequestOptions): Promise<ReadResult<T>>;
  listGet<T = unknown>(
    key: Key,
    index: number,
    ...rest: Trailing<RequestOptions, Callback<ReadResult<T>>>
  ): void;
  listGet(this: Driver, ...args: unknown[]): unknown {
    return bridge(this.operations.activity, args, 3, (key, index, options) =>
      new Structures(this).item(key, index, options),
    );
  }

  /** Adds an item at the end. */
  listAppend(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  listAppend(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  listAppend(this: Driver, ...args: unknown[]): unknown {
    return push(this, 'arrayAppend', 'createList', args);
  }

  /** Another name for `listAppend`. */
  listPush(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  listPush(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  listPush(this: Driver, ...args: unknown[]): unknown {
    return push(this, 'arrayAppend', 'createList', args);
  }

  /** Adds an item at the start. */
  listPrepend(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  listPrepend(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  listPrepend(this: Driver, ...args: unknown[]): unknown {
    return push(this, 'arrayPrepend', 'createList', args);
  }

  /** Another name for `listPrepend`, as in SDK 2. It removes nothing. */
  listShift(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  listShift(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  listShift(this: Driver, ...args: unknown[]): unknown {
    return push(this, 'arrayPrepend', 'createList', args);
  }

  /** Removes the item at an index. */
  listRemove(key: Key, index: number, options?: WriteOptions): Promise<WriteResult>;
  listRemove(key: Key, index: number, ...rest: Trailing<WriteOptions, Callback<WriteResult>>): void;
  listRemove(this: Driver, ...args: unknown[]): unknown {
    return bridge(this.operations.activity, args, 3, (key, index, options) =>
      new Structures(this).removeItem(key, index, options),
    );
  }

  /** Overwrites the item at an index. */
  listSet(key: Key, index: number, value: unknown, options?: WriteOptions): Promise<WriteResult>;
  listSet(
    key: Key,
    index: number,
    value: unknown,
    ...rest: Trailing<WriteOptions, Callback<WriteResult>>
  ): void;
  listSet(this: Driver, ...args: unknown[]): unknown {
    return bridge(this.operations.activity, args, 4, (key, index, value, options) =>
      new Structures(this).setItem(key, index, value, options),
    );
  }

  /** Counts the items. */
  listSize(key: Key, options?: RequestOptions): Promise<ReadResult<number>>;
  listSize(key: Key, ...rest: Trailing<RequestOptions, Callback<ReadResult<number>>>): void;
  listSize(this: Driver, ...args: unknown[]): unknown {
    return size(this, args);
  }

  /** Adds a scalar. Fails with code 72 if the set already contains it. */
  setAdd(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  setAdd(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  setAdd(this: Driver, ...args: unknown[]): unknown {
    return push(this, 'arrayAddUnique', 'createSet', args);
  }

  /** Whether a scalar is in the set. */
  setExists(key: Key, value: unknown, options?: RequestOptions): Promise<ReadResult<boolean>>;
  setExists(key: Key, value: unknown, ...rest: Trailing<RequestOptions, Callback<ReadResult<boolean>>>): void;
  setExists(this: Driver, ...args: unknown[]): unknown {
    return bridge(this.operations.activity, args, 3, (key, value, options) =>
      new Structures(this).survey(key, options, (values) => values.includes(value)),
    );
  }

  /** Removes a scalar if it is there, without losing concurrent changes. */
  setRemove(key: Key, value: unknown, options?: WriteOptions): Promise<WriteResult>;
  setRemove(key: Key, value: unknown, ...rest: Trailing<WriteOptions, Callback<WriteResult>>): void;
  setRemove(this: Driver, ...args: unknown[]): unknown {
    return bridge(this.operations.activity, args, 3, (key, value, options) =>
      new Structures(this).removeValue(key, value, options),
    );
  }

  /** Counts the items. */
  setSize(key: Key, options?: RequestOptions): Promise<ReadResult<number>>;
  setSize(key: Key, ...rest: Trailing<RequestOptions, Callback<ReadResult<number>>>): void;
  setSize(this: Driver, ...args: unknown[]): unknown {
    return size(this, args);
  }

  /** Adds an item to the queue. */
  queuePush(key: Key, value: unknown, options?: StructureOptions): Promise<WriteResult>;
  queuePush(key: Key, value: unknown, ...rest: Trailing<StructureOptions, Callback<WriteResult>>): void;
  queuePush(this: Driver, ...args: unknown[]): unknown {
    return push(this, 'arrayPrepend', 'createQueue', args);
  }

  /**
   * Removes and returns the oldest item. No two callers get the same one. Fails with code 63 if the queue is
   * empty.
   */
  queuePop<T = unknown>(key: Key, options?: WriteOptions): Promise<StoredResult<T>>;
  queuePop<T = unknown>(key: Key, ...rest: Trailing<WriteOptions, Callback<StoredResult<T>>>): void;
  queuePop(this: Driver, ...args: unknown[]): unknown {
    return bridge(this.operations.activity, args, 2, (key, options) =>
      new Structures(this).pop(key, options),
    );
  }

  /** Counts the items. */
  queueSize(key: Key, options?: RequestOptions): Promise<ReadResult<number>>;
  queueSize(key: Key, ...rest: Trailing<RequestOptions, Callback<ReadResult<number>>>): void;
  queueSize(this: Driver, ...args: unknown[]): unknown {
    return size(this, args);
  }
}

const size = (driver: Driver, args: unknown[]): unknown =>
  bridge(driver.operations.activity, args, 2, (key, options) =>
    new Structures(driver).survey(key, options, (values) => values.length),
  );

const push = (driver: Driver, method: Push, createOption: CreateOption, args: unknown[]): unknown =>
  bridge(driver.operations.activity, args, 3, (key, value, options) =>
    new Structures(driver).push(method, createOption, key, value, options),
  );
