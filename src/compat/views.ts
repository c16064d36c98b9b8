/** Runs a `ViewQuery`. */
import { StewardError } from '../core/errors/classes';
import { warn } from '../core/log';
import { bucketOf } from '../core/sdk-internals';
import { Driver } from '../driver/driver';
import { plainJson } from './json';
import type { ViewQuery } from './view-query';
import { bucketSegment, pathSegment, requestJson } from './view-service';

/** What the server says beside the rows. */
interface ViewMeta {
  total_rows?: number;
  errors?: { from?: string; reason?: unknown }[];
}

interface Row {
  id: string | null;
  key: unknown;
  value: unknown;
  doc?: unknown;
}

/** The server takes both spellings. These are the documented ones. */
const WIRE_NAMES = new Map([
  ['startkey', 'start_key'],
  ['endkey', 'end_key'],
  ['startkey_docid', 'start_key_doc_id'],
  ['endkey_docid', 'end_key_doc_id'],
]);

/** In the order of the options, because the server lets the last of two that overlap win. */
function queryString(options: Record<string, unknown>): string {
  const escape = (text: string): string => encodeURIComponent(text.toWellFormed());
  return Object.entries(options)
    .filter(([, value]) => value != null)
    .map(
      ([name, value]) =>
        `${escape(WIRE_NAMES.get(name) ?? name)}=${escape(typeof value === 'string' ? value : JSON.stringify(value))}`,
    )
    .join('&');
}

async function addDocuments(driver: Driver, rows: Row[]): Promise<void> {
  // Views index the default collection, whichever one the driver wraps.
  const reader = new Driver(bucketOf(driver.collection), driver.config);
  const found = await reader.get(
    rows.flatMap(({ id }) => id ?? []),
    { transcoder: driver.operations.transcoder },
  );
  const documents = new Map(found.map(({ key, value }) => [key, value]));
  for (const row of rows) if (row.id !== null) row.doc = documents.get(row.id) ?? null;
}

export async function runView(driver: Driver, query: ViewQuery): Promise<{ results: Row[]; meta: ViewMeta }> {
  if (query.mistake) throw query.mistake;
  const { include_docs: includeDocs, ...options } = query.options;
  const keys = query.postoptions.keys && (plainJson('keys', query.postoptions.keys) as unknown[]);
  // An empty list of keys must select no row, whatever a server makes of it.
  if (keys?.length === 0) options.limit = 0;
  const view = `${pathSegment('ddoc', query.ddoc)}/_view/${pathSegment('name', query.name)}`;
  const { rows = [], ...meta } = await requestJson<ViewMeta & { rows?: Partial<Row>[] }>(
    driver.operations,
    'view',
    {
      service: 'view',
      method: 'POST',
      path: `/${bucketSegment(driver.operations)}/_design/${view}?${queryString(options)}`,
      body: JSON.stringify(keys?.length ? { keys } : {}),
    },
  );
  const results = rows.map(({ id = null, key, value }): Row => ({ id, key, value }));
  if (includeDocs && includeDocs !== 'false') await addDocuments(driver, results);
  return { results, meta };
}

/** For a caller that gets the rows without their `meta`, and so could take an incomplete result for a whole one. */
export function requireComplete(query: ViewQuery, rows: unknown[], { errors }: ViewMeta): void {
  if (!errors?.length) return;
  const message = `the view's result is incomplete, because ${errors.length} node(s) failed: ${JSON.stringify(errors[0])}`;
  if (query.options.on_error === 'continue') return warn('STEWARD_INCOMPLETE_VIEW', message, { errors });
  // The rows are not enumerable, so that logging the error does not log documents.
  throw Object.defineProperty(Object.assign(new StewardError(message), { errors }), 'rows', { value: rows });
}
