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
  state: 'online';
  using: 'gsi';
}

const INDEX_DDL = /^\s*(create|drop|alter|build)\s+(primary\s+|vector\s+)?index\b([^]*)/i;
const PATH = '(?:`[^`]*`|[\\w.:%#-])+';
const NAME_AND_KEYSPACE = new RegExp(`^\\s*(?:(?!on\\s)(${PATH})\\s*)?(?:on\\s+(${PATH}))?([^]*)`, 'i');
const KEYS_AND_CONDITION = /^\s*\(([^]*?)\)\s*(?:where\s([^]*?))?\s*(?:(?:using|with)\b[^]*|;\s*)?$/i;

const partsOf = (path = ''): string[] =>
  (path.replace(/^\w+:/, '').match(/`[^`]*`|[^.]+/g) ?? []).map((part) => part.replaceAll('`', ''));

/**
 * There is no query engine. But apps create indexes at start-up and wait for them, so those statements succeed,
 * and the SDK's listing of indexes shows each as online.
 */
export class QueryService {
  readonly #indexes = new Map<string, Index>();

  answer({ body }: HttpRequest): HttpReply {
    const reply = { requestID: '', clientContextID: body.client_context_id };
    const results = this.#run(String(body.statement), body);
    if (results) return { body: { ...reply, status: 'success', results } };
    const errors = [{ code: 5000, msg: 'The test server has no SQL++ engine; answer with onHttp().' }];
    return { status: 501, body: { ...reply, status: 'fatal', errors } };
  }

  #run(statement: string, body: HttpRequest['body']): object[] | undefined {
    if (statement.startsWith('SELECT `idx`.* FROM system:indexes') && body.$bucket_name)
      return this.#list(body);
    // The SDK's question for the indexes that are yet to be built.
    if (statement.startsWith('SELECT RAW name FROM system:indexes') && body.$bucket_name) return [];
    const [, verb, kind = '', rest = ''] = INDEX_DDL.exec(statement) ?? [];
    if (/create|drop/i.test(verb ?? ''))
      this.#note(/create/i.test(verb ?? ''), /primary/i.test(kind), rest, body.query_context);
    return verb ? [] : undefined;
  }

  #list({ $bucket_name, $scope_name, $collection_name }: HttpRequest['body']): Index[] {
    return [...this.#indexes.values()].filter(({ bucket_id, scope_id = '_default', keyspace_id }) => {
      const [bucket, collection] = bucket_id ? [bucket_id, keyspace_id] : [keyspace_id, '_default'];
      return (
        bucket === $bucket_name &&
        ($scope_name || scope_id) === scope_id &&
        ($collection_name || collection) === collection
      );
    });
  }

  #note(isCreated: boolean, isPrimary: boolean, text: string, context: unknown): void {
    const [, named, on, rest = ''] =
      NAME_AND_KEYSPACE.exec(text.replace(/\sif\s+(?:not\s+)?exists\b/i, '')) ?? [];
    // Without `ON`, the keyspace comes before the name.
    const path = partsOf(named);
    const name = path.pop() ?? '#primary';
    const given = on ? partsOf(on) : path;
    const outer = given.length === 1 && typeof context === 'string' ? partsOf(context) : [];
    const [bucket = '', scope = '_default', collection = '_default'] = [...outer, ...given];
    const id = JSON.stringify([bucket, scope, collection, name]);
    if (!isCreated) return void this.#indexes.delete(id);

    const [, keys = '', condition] = KEYS_AND_CONDITION.exec(rest) ?? [];
    const isDefault = scope === '_default' && collection === '_default';
    this.#indexes.set(id, {
      name,
      ...(isDefault
        ? { keyspace_id: bucket }
        : { bucket_id: bucket, scope_id: scope, keyspace_id: collection }),
      is_primary: isPrimary,
      index_key: keys ? keys.split(/,(?![^(]*\))/).map((key) => key.trim()) : [],
      condition,
      state: 'online',
      using: 'gsi',
    });
  }
}
