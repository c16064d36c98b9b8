import type { Bucket } from '../storage/bucket';
import type { Collection } from '../storage/manifest';
import type { HttpReply, HttpRequest } from './messages';

/** A row of `system:indexes`. One on a bucket's default collection has the bucket as its keyspace, and no scope. */
interface Index {
  name: string;
  bucket_id?: string;
  scope_id?: string;
  keyspace_id: string;
  is_primary: boolean;
  index_key: string[];
  condition?: string;
  state: 'online' | 'deferred';
  using: 'gsi';
}

const INDEX_DDL = /^\s*(create|drop|alter|build)\s+(primary\s+|vector\s+)?index\b([^]*)/i;
const IF_EXISTS = /\sif\s+(?:not\s+)?exists\b/i;
const PATH = '(?:`[^`]*`|[\\w.:%#-])+';
const NAME_AND_KEYSPACE = new RegExp(`^\\s*(?:(?!on\\s)(${PATH})\\s*)?(?:on\\s+(${PATH}))?([^]*)`, 'i');
const KEYS_AND_CONDITION = /^\s*\(([^]*?)\)\s*(?:where\s([^]*?))?\s*(?:(?:using|with)\b[^]*|;\s*)?$/i;

const partsOf = (path = ''): string[] =>
  (path.replace(/^\w+:/, '').match(/`[^`]*`|[^.]+/g) ?? []).map((part) => part.replaceAll('`', ''));

/** A statement's failure. The SDK tells them apart by their codes, and some by their wording. */
class QueryError extends Error {
  constructor(
    readonly code: number,
    message: string,
    readonly status = 500,
  ) {
    super(message);
  }
}

type Body = HttpRequest['body'];

/**
 * There is no query engine. But apps create indexes at start-up and wait for them, so the server keeps a list
 * of indexes and answers the statements about them.
 */
export class QueryService {
  /** Each collection's indexes by name. Dropping the collection drops them too. */
  readonly #indexes = new WeakMap<Collection, Map<string, Index>>();

  constructor(private readonly buckets: ReadonlyMap<string, Bucket>) {}

  answer({ body }: HttpRequest): HttpReply {
    const reply = { requestID: '', clientContextID: body.client_context_id };
    try {
      return { body: { ...reply, status: 'success', results: this.#run(String(body.statement), body) } };
    } catch (error) {
      if (!(error instanceof QueryError)) throw error;
      return {
        status: error.status,
        body: { ...reply, status: 'fatal', errors: [{ code: error.code, msg: error.message }] },
      };
    }
  }

  #run(statement: string, body: Body): unknown[] {
    // The SDK's own queries: one for all indexes, and one for those that have not been built yet.
    if (statement.startsWith('SELECT `idx`.* FROM system:indexes') && body.$bucket_name)
      return this.#list(body);
    if (statement.startsWith('SELECT RAW name FROM system:indexes') && body.$bucket_name)
      return this.#list(body, '_default').flatMap(({ name, state }) => (state === 'deferred' ? name : []));
    const [, verb, kind = '', rest = ''] = INDEX_DDL.exec(statement) ?? [];
    if (!verb) throw new QueryError(5000, 'The test server has no SQL++ engine; answer with onHttp().', 501);
    this.#change(verb.toLowerCase(), /primary/i.test(kind), rest, body.query_context);
    return [];
  }

  /** `otherwise` is the scope and collection to use if the query names none. Default: all of them. */
  #list({ $bucket_name, $scope_name, $collection_name }: Body, otherwise?: string): Index[] {
    const only = <T>(all: Iterable<[string, T]>, wanted: unknown): T[] =>
      [...all].flatMap(([name, each]) => ((wanted || otherwise || name) === name ? [each] : []));
    return only(this.buckets.get(String($bucket_name))?.manifest.scopes ?? [], $scope_name)
      .flatMap(({ collections }) => only(collections, $collection_name))
      .flatMap((collection) => [...(this.#indexes.get(collection)?.values() ?? [])]);
  }

  #indexesOn(bucket: string, scopeName: string, name: string): Map<string, Index> {
    const scopes = this.buckets.get(bucket)?.manifest.scopes;
    if (scopes && !scopes.has(scopeName))
      throw new QueryError(12021, `Scope not found in CB datastore default:${bucket}.${scopeName}`);
    const collection = scopes?.get(scopeName)?.collections.get(name);
    if (!collection)
      throw new QueryError(
        12003,
        `Keyspace not found in CB datastore: default:${scopes ? [bucket, scopeName, name].join('.') : bucket}`,
      );
    if (!this.#indexes.has(collection)) this.#indexes.set(collection, new Map());
    return this.#indexes.get(collection) as Map<string, Index>;
  }

  #change(verb: string, isPrimary: boolean, text: string, context: unknown): void {
    const isOptional = IF_EXISTS.test(text);
    const [, named, on, rest = ''] = NAME_AND_KEYSPACE.exec(text.replace(IF_EXISTS, '')) ?? [];
    // Without `ON`, the keyspace comes before the name.
    const path = partsOf(named);
    const name = path.pop() ?? '#primary';
    const given = on ? partsOf(on) : path;
    const outer = given.length === 1 && typeof context === 'string' ? partsOf(context) : [];
    const [bucket = '', scope = '_default', collection = '_default'] = [...outer, ...given];
    const indexes = this.#indexesOn(bucket, scope, collection);

    if (verb === 'build') {
      // If the names come from a subquery, we build all the indexes.
      const names = /\bselect\b/i.test(rest) ? [...indexes.keys()] : rest.match(/[^\s,()`'"[\]]+/g);
      for (const index of indexes.values()) if (names?.includes(index.name)) index.state = 'online';
      return;
    }
    if (verb !== 'create') {
      if (!indexes.has(name) && !isOptional)
        throw new QueryError(12016, `Index Not Found - cause: GSI index ${name} not found.`);
      if (verb === 'drop') indexes.delete(name);
      return;
    }
    if (indexes.has(name)) {
      if (isOptional) return;
      throw new QueryError(4300, `The index ${name} already exists.`, 409);
    }
    const [, keys = '', condition] = KEYS_AND_CONDITION.exec(rest) ?? [];
    const isDefault = scope === '_default' && collection === '_default';
    indexes.set(name, {
      name,
      ...(isDefault
        ? { keyspace_id: bucket }
        : { bucket_id: bucket, scope_id: scope, keyspace_id: collection }),
      is_primary: isPrimary,
      index_key: keys ? keys.split(/,(?![^(]*\))/).map((key) => key.trim()) : [],
      condition,
      state: /defer_build["']?\s*:\s*true/.test(rest) ? 'deferred' : 'online',
      using: 'gsi',
    });
  }
}
