import type { QueryMetaData, QueryOptions } from 'couchbase';
import { checkString, isRecord, outOfRange, wrongType } from '../core/input/checks';
import { withCode, withServerText } from '../core/errors/legacy-codes';
import { log } from '../core/log';
import { bucketOf, clusterOf } from '../core/sdk-internals';
import { Driver } from '../driver/driver';
import { plainJson } from './json';
import { pathSegment } from './manager';
import { N1qlQuery } from './n1ql-query';
import { ViewQuery } from './view-query';

/** A SQL++ statement, or a query from one of the two builders. */
export type Query = string | N1qlQuery | ViewQuery;

/** Positional (`$1`) or named (`$name`) parameters of a SQL++ statement. */
export type QueryParameters = readonly unknown[] | Readonly<Record<string, unknown>>;

/** SDK 4's metadata, with the names that SDK 2 had beside it. */
export interface QueryMeta extends Partial<Omit<QueryMetaData, 'signature' | 'profile'>> {
  /** For a view: the rows in its index. */
  total_rows?: number;
  requestID?: string;
  clientContextID?: string;
  signature?: unknown;
  profile?: unknown;
}

export interface QueryResult<Row = unknown> {
  results: Row[];
  meta: QueryMeta;
}

function checkParameters(given: unknown): QueryOptions['parameters'] {
  if (given == null) return undefined;
  if (!Array.isArray(given) && !isRecord(given)) throw wrongType('params', 'an array or an object', given);
  // The SDK aborts the process on an empty name.
  if (Object.hasOwn(given, '')) throw outOfRange('the name of a parameter', 'a non-empty string', '');
  return plainJson('params', given) as QueryOptions['parameters'];
}

async function runStatement(driver: Driver, query: N1qlQuery, parameters: unknown): Promise<QueryResult> {
  const { raw, ...options } = query.toOptions();
  const { rows, meta } = await clusterOf(driver.collection).query<unknown>(
    checkString('statement', query.statement),
    {
      timeout: driver.operations.timeouts.n1ql,
      ...options,
      raw: plainJson('rawParam', raw) as QueryOptions['raw'],
      parameters: checkParameters(parameters),
      metrics: true,
    },
  );
  return {
    results: rows,
    meta: { ...meta, requestID: meta.requestId, clientContextID: meta.clientContextId },
  };
}

async function runView(driver: Driver, query: ViewQuery): Promise<QueryResult> {
  if (query.mistake) throw query.mistake;
  const { keys: givenKeys, include_docs: includeDocs, ...settings } = Object.fromEntries(query.settings);
  const keys = Array.isArray(givenKeys) ? (plainJson('keys', givenKeys) as string[]) : undefined;
  // The SDK leaves out an empty list of keys, which would select every row.
  if (keys?.length === 0) settings.limit = 0;
  if (!keys) settings.keys = givenKeys;
  // All go in `raw`: the SDK's own options drop a range end of 0, false or ''. It does not escape `raw`.
  const raw = Object.fromEntries(
    Object.entries(settings)
      .filter(([, value]) => value != null)
      .map(([name, value]) =>
        [name, typeof value === 'string' ? value : JSON.stringify(value)].map((text) =>
          encodeURIComponent(text.toWellFormed()),
        ),
      ),
  ) as Record<string, string>;

  const { rows, meta } = await bucketOf(driver.collection).viewQuery<unknown, unknown>(
    pathSegment('ddoc', query.ddoc),
    pathSegment('name', query.name),
    { raw, keys, timeout: driver.operations.timeouts.view },
  );
  const results: { id: string | null; doc?: unknown }[] = rows.map(({ id = null, key, value }) => ({
    id,
    key,
    value,
  }));
  if (includeDocs && includeDocs !== 'false') {
    // Views index the default collection, whichever one the driver wraps.
    const reader = new Driver(bucketOf(driver.collection), driver.config);
    const found = await reader.get(
      results.flatMap(({ id }) => id ?? []),
      { transcoder: driver.operations.transcoder },
    );
    const documents = new Map(found.map(({ key, value }) => [key, value]));
    for (const row of results) if (row.id !== null) row.doc = documents.get(row.id) ?? null;
  }
  return { results, meta: { total_rows: meta.totalRows } };
}

export async function runQuery(driver: Driver, query: unknown, parameters: unknown): Promise<QueryResult> {
  // A statement may hold users' data, so it is not logged.
  log('query');
  const { activity } = driver.operations;
  try {
    if (query instanceof ViewQuery) return await activity.track(runView(driver, query));
    if (query instanceof N1qlQuery) return await activity.track(runStatement(driver, query, parameters));
    if (typeof query === 'string')
      return await activity.track(runStatement(driver, new N1qlQuery(query), parameters));
  } catch (error) {
    throw withServerText(withCode(error, 'query'));
  }
  throw wrongType('query', 'a SQL++ string, or a N1qlQuery or ViewQuery from couchbase-steward', query);
}
