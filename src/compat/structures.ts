/** SDK 2's maps, lists, sets and queues: JSON objects and arrays, each in a document of its own. */
import {
  DocumentNotFoundError,
  LookupInSpec,
  MutateInSpec,
  PathMismatchError,
  type Transcoder,
} from 'couchbase';
import { checkOptions, isRecord, numberCheck } from '../core/checks';
import { isMiss, isTaken } from '../core/classify';
import { withCode } from '../core/legacy-codes';
import { Encoded } from '../core/encoding';
import { requestOptions, writeOptions } from '../core/options';
import { backoff, retry } from '../core/retry';
import type { KeyValueDriver } from '../driver/driver';
import type { Decision, ReadResult, StoredResult, WriteOptions, WriteResult } from '../driver/types';
import { checkMemberPath, pathNotFound } from './builders';
import { splitArray, toJson } from './json';
import { lookupIn, mutateIn } from './subdocument';

export interface StructureOptions extends WriteOptions {
  /** For `mapAdd`: create a missing document. Default: `false`. */
  createMap?: boolean;
  /** For `listAppend` and `listPrepend`: create a missing document. Default: `false`. */
  createList?: boolean;
  /** For `setAdd`: create a missing document. Default: `false`. */
  createSet?: boolean;
  /** For `queuePush`: create a missing document. Default: `false`. */
  createQueue?: boolean;
}

export type Push = 'arrayAppend' | 'arrayPrepend' | 'arrayAddUnique';
export type CreateOption = 'createList' | 'createSet' | 'createQueue';

const JSON_FLAGS = 0x0200_0000;
const checkIndex = numberCheck(
  'an integer from 0 up, or -1 for the last item',
  (n) => Number.isSafeInteger(n) && n >= -1,
);
const itemPath = (index: unknown): string => `[${checkIndex('index', index)}]`;
const wrongShape = (): Error => withCode(new PathMismatchError(), 'get');
const withValue = <R, T>(result: R, value: T): R & { value: T; content: T } => ({
  ...result,
  value,
  content: value,
});

/** Items stay source text, so that taking one out cannot round a large number in another. */
interface Items {
  texts: string[];
  flags: number;
}

const ITEMS: Transcoder = {
  encode: ({ texts, flags }: Items) => [Buffer.from(`[${texts.join(',')}]`), flags],
  decode(bytes, flags): Items {
    const texts = splitArray(bytes.toString());
    if (!texts) throw wrongShape();
    return { texts, flags };
  },
};

/** The server takes these documents for JSON whatever the driver's transcoder, so reads do too. */
const PARSED: Transcoder = {
  encode: (value) => [Buffer.from(toJson('value', value)), JSON_FLAGS],
  decode(bytes): unknown {
    try {
      return JSON.parse(bytes.toString());
    } catch {
      throw wrongShape();
    }
  },
};

export class Structures {
  constructor(private readonly driver: KeyValueDriver) {}

  member(key: unknown, path: unknown, options: unknown): Promise<ReadResult> {
    return this.#lookup(key, checkMemberPath(path), options);
  }

  item(key: unknown, index: unknown, options: unknown): Promise<ReadResult> {
    return this.#lookup(key, itemPath(index), options);
  }

  /** Reads a whole map or array and gives what `summarise` makes of its values. */
  async survey<T>(
    key: unknown,
    options: unknown,
    summarise: (values: unknown[]) => T,
  ): Promise<ReadResult<T>> {
    const { operations } = this.driver;
    const found = await operations.get(operations.key(key), {
      ...requestOptions(options),
      transcoder: PARSED,
    });
    if (!Array.isArray(found.value) && !isRecord(found.value)) throw wrongShape();
    return withValue(found, summarise(Object.values(found.value)));
  }

  addMember(key: unknown, path: unknown, value: unknown, options: unknown): Promise<WriteResult> {
    toJson('value', value);
    const spec = MutateInSpec.insert(checkMemberPath(path), value);
    const create = (): Promise<WriteResult> =>
      mutateIn(this.driver.operations, key, [spec], { ...checkOptions(options), insert: true });
    return this.#mutateOrCreate(key, spec, options, checkOptions(options).createMap ? create : undefined);
  }

  push(
    method: Push,
    createOption: CreateOption,
    key: unknown,
    value: unknown,
    options: unknown,
  ): Promise<WriteResult> {
    const { operations } = this.driver;
    const first = new Encoded(Buffer.from(`[${toJson('value', value)}]`), JSON_FLAGS);
    const create = (): Promise<WriteResult> =>
      operations.create(operations.key(key), first, writeOptions(options));
    return this.#mutateOrCreate(
      key,
      MutateInSpec[method]('', value),
      options,
      checkOptions(options)[createOption] ? create : undefined,
    );
  }

  removeMember(key: unknown, path: unknown, options: unknown): Promise<WriteResult> {
    return this.#mutate(key, MutateInSpec.remove(checkMemberPath(path)), options);
  }

  removeItem(key: unknown, index: unknown, options: unknown): Promise<WriteResult> {
    return this.#mutate(key, MutateInSpec.remove(itemPath(index)), options);
  }

  setItem(key: unknown, index: unknown, value: unknown, options: unknown): Promise<WriteResult> {
    toJson('value', value);
    return this.#mutate(key, MutateInSpec.replace(itemPath(index), value), options);
  }

  removeValue(key: unknown, value: unknown, options: unknown): Promise<WriteResult> {
    toJson('value', value);
    return this.#rewrite(key, options, (texts) => texts.filter((text) => JSON.parse(text) !== value));
  }

  async pop(key: unknown, options: unknown): Promise<StoredResult<unknown>> {
    let popped = '';
    const result = await this.#rewrite(key, options, (texts) => {
      if (texts.length === 0) throw pathNotFound();
      popped = texts.pop() as string;
      return texts;
    });
    return withValue(result, JSON.parse(popped) as unknown);
  }

  async #lookup(givenKey: unknown, path: string, options: unknown): Promise<ReadResult> {
    const { key, cas, content } = await lookupIn(
      this.driver.operations,
      givenKey,
      [LookupInSpec.get(path)],
      options,
    );
    if (content[0]?.error) throw content[0].error;
    return withValue({ key, cas }, content[0]?.value);
  }

  async #mutate(givenKey: unknown, spec: MutateInSpec, options: unknown): Promise<WriteResult> {
    const { key, cas, token } = await mutateIn(this.driver.operations, givenKey, [spec], options);
    return { key, cas, token };
  }

  #mutateOrCreate(
    key: unknown,
    spec: MutateInSpec,
    options: unknown,
    create?: () => Promise<WriteResult>,
  ): Promise<WriteResult> {
    const attempt = (): Promise<WriteResult> =>
      this.#mutate(key, spec, options).catch((error: unknown) => {
        if (!create || !isMiss(error) || checkOptions(options).cas != null) throw error;
        return create();
      });
    // "Taken" means that someone else created it first, so the change can now be made in place.
    return retry(attempt, (error, attempts) =>
      isTaken(error) && attempts < 10 ? backoff(attempts, 1, 50) : undefined,
    );
  }

  /** Read, change and write an array. With the caller's own CAS there is one try; else `atomic` makes it safe. */
  async #rewrite(
    givenKey: unknown,
    options: unknown,
    change: (texts: string[]) => string[],
  ): Promise<WriteResult> {
    const { operations } = this.driver;
    const key = operations.key(givenKey);
    const checked = { ...writeOptions(options), transcoder: ITEMS };
    const changed = ({ texts, flags }: Items): Items => ({ texts: change(texts), flags });
    if (checked.cas) {
      const { value } = await operations.get<Items>(key, checked);
      return operations.store('replace', key, operations.encode(changed(value), checked), checked);
    }
    const transform = (items: Items | undefined): Decision<Items> => {
      if (!items) throw withCode(new DocumentNotFoundError(), 'get');
      return { action: 'upsert', value: changed(items) };
    };
    const { cas, token } = (await this.driver.atomic(key, transform, {
      timeout: checked.timeout,
      saveOptions: checked,
    })) as WriteResult;
    return { key, cas, token };
  }
}
