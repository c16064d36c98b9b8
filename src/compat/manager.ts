import {
  DesignDocument as SdkDesignDocument,
  DesignDocumentNamespace,
  type ViewIndexManager,
} from 'couchbase';
import { bridge, type Callback, type Shape } from '../core/bridge';
import { checkString, isRecord, outOfRange, wrongType } from '../core/input/checks';
import { isMissingDesignDocument } from '../core/errors/classify';
import { withCode } from '../core/errors/legacy-codes';
import { errors } from '../core/errors/codes';
import { StewardError } from '../core/errors/classes';
import { anchor, seeThroughProxies } from '../core/proxies';
import { bucketOf, clusterOf } from '../core/sdk-internals';
import type { Operations } from '../driver/operations';

export type ViewSource = string | ((...args: never[]) => unknown);

/** A design document. Real functions are stored as their source text, and come back as text. */
export interface DesignDocument<Code extends ViewSource = string> {
  language?: string;
  views: Record<string, { map: Code; reduce?: Code }>;
}

/** `insertDesignDocument` met a design document of that name. */
export class DesignDocumentExistsError extends StewardError {
  override name = 'DesignDocumentExistsError';
  readonly code = errors.keyAlreadyExists;
}

/** The SDK puts names into URLs as they are. */
export function pathSegment(name: string, value: unknown): string {
  const text = checkString(name, value);
  if (/^\.{0,2}$/.test(text) || !text.isWellFormed()) throw outOfRange(name, 'a name', text);
  return encodeURIComponent(text);
}

function sourceOf(name: string, code: unknown): string {
  return typeof code === 'function' ? code.toString() : checkString(name, code);
}

function toSdk(name: unknown, document: unknown): SdkDesignDocument {
  if (!isRecord(document) || !isRecord(document.views))
    throw wrongType('doc', 'an object with views', document);
  for (const field of ['options', 'spatial']) {
    if (document[field] != null)
      throw wrongType(`doc.${field}`, 'left out, since SDK 4 cannot store it', document[field]);
  }
  const views = Object.entries(document.views).map(([view, definition]) => {
    if (!isRecord(definition))
      throw wrongType(`view ${JSON.stringify(view)}`, 'an object with map', definition);
    const reduce = definition.reduce == null ? undefined : sourceOf('reduce', definition.reduce);
    return [view, { map: sourceOf('map', definition.map), reduce }] as const;
  });
  return new SdkDesignDocument({ name: pathSegment('name', name), views: Object.fromEntries(views) });
}

function fromSdk({ views }: SdkDesignDocument): DesignDocument {
  const plain = Object.entries(views).map(
    ([name, { map = '', reduce }]) => [name, reduce ? { map, reduce } : { map }] as const,
  );
  return { views: Object.fromEntries(plain) };
}

/** SDK 2's bucket manager. A name that starts with `dev_` is a development design document. */
export class BucketManager {
  static {
    seeThroughProxies(this);
  }

  readonly #operations: Operations;

  /** @internal */
  constructor(operations: Operations) {
    this.#operations = operations;
    anchor(this);
  }

  /** Deletes every document of the bucket, in all its collections. Flush must be enabled on the bucket. */
  flush(): Promise<true>;
  flush(callback: Callback<true>): this;
  flush(...args: unknown[]): unknown {
    const { collection } = this.#operations;
    return bridge(
      args,
      () => this.#done(clusterOf(collection).buckets().flushBucket(bucketOf(collection).name, this.#options)),
      this.#shape,
    );
  }

  /** Fails with the SDK's `DesignDocumentNotFoundError` if there is none. */
  getDesignDocument(name: string): Promise<DesignDocument>;
  getDesignDocument(name: string, callback: Callback<DesignDocument>): this;
  getDesignDocument(...args: unknown[]): unknown {
    return bridge(args, (name) => this.#get(name), this.#shape);
  }

  /** All design documents by name, those in development included. */
  getDesignDocuments(): Promise<Record<string, DesignDocument>>;
  getDesignDocuments(callback: Callback<Record<string, DesignDocument>>): this;
  getDesignDocuments(...args: unknown[]): unknown {
    const list = async (
      namespace: DesignDocumentNamespace,
      prefix: string,
    ): Promise<[string, DesignDocument][]> => {
      const documents = await this.#coded(this.#views.getAllDesignDocuments(namespace, this.#options));
      return documents.map((document) => [prefix + document.name, fromSdk(document)]);
    };
    const both = async (): Promise<Record<string, DesignDocument>> => {
      const lists = await Promise.all([
        list(DesignDocumentNamespace.Production, ''),
        list(DesignDocumentNamespace.Development, 'dev_'),
      ]);
      return Object.fromEntries(lists.flat());
    };
    return bridge(args, both, this.#shape);
  }

  /** Fails if one of that name exists. The server has no such guard, so this looks first and two callers can race. */
  insertDesignDocument(name: string, doc: DesignDocument<ViewSource>): Promise<true>;
  insertDesignDocument(name: string, doc: DesignDocument<ViewSource>, callback: Callback<true>): this;
  insertDesignDocument(...args: unknown[]): unknown {
    const insert = async (name: unknown, doc: unknown): Promise<true> => {
      const document = toSdk(name, doc);
      const existing = await this.#get(name).catch((error: unknown) => {
        if (!isMissingDesignDocument(error)) throw error;
      });
      if (existing) throw new DesignDocumentExistsError('design document already exists');
      return this.#put(document);
    };
    return bridge(args, insert, this.#shape);
  }

  /** Creates or overwrites a design document. */
  upsertDesignDocument(name: string, doc: DesignDocument<ViewSource>): Promise<true>;
  upsertDesignDocument(name: string, doc: DesignDocument<ViewSource>, callback: Callback<true>): this;
  upsertDesignDocument(...args: unknown[]): unknown {
    return bridge(args, (name, doc) => this.#put(toSdk(name, doc)), this.#shape);
  }

  /** Fails with the SDK's `DesignDocumentNotFoundError` if there is none. */
  removeDesignDocument(name: string): Promise<true>;
  removeDesignDocument(name: string, callback: Callback<true>): this;
  removeDesignDocument(...args: unknown[]): unknown {
    return bridge(
      args,
      (name) => this.#done(this.#views.dropDesignDocument(pathSegment('name', name), this.#options)),
      this.#shape,
    );
  }

  get #shape(): Shape<unknown> {
    return { returns: this };
  }

  async #get(name: unknown): Promise<DesignDocument> {
    return fromSdk(
      await this.#coded(this.#views.getDesignDocument(pathSegment('name', name), this.#options)),
    );
  }

  #put(document: SdkDesignDocument): Promise<true> {
    return this.#done(this.#views.upsertDesignDocument(document, this.#options));
  }

  get #views(): ViewIndexManager {
    return bucketOf(this.#operations.collection).viewIndexes();
  }

  get #options(): { timeout?: number } {
    return { timeout: this.#operations.timeouts.management };
  }

  #coded<T>(request: Promise<T>): Promise<T> {
    return this.#operations.activity
      .track(request)
      .catch((error: unknown) => Promise.reject(withCode(error, 'manage')));
  }

  #done(request: Promise<void>): Promise<true> {
    return this.#coded(request).then(() => true);
  }
}
