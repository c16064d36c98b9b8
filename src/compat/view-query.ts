import { checkArray, checkBoolean, checkOptions, checkWhole, oneOf } from '../core/input/checks';
import { toJson } from './json';

const Update = Object.freeze({ BEFORE: 1, NONE: 2, AFTER: 3 } as const);
const Order = Object.freeze({ ASCENDING: 1, DESCENDING: 2 } as const);
const ErrorMode = Object.freeze({ CONTINUE: 1, STOP: 2 } as const);

const STALE = { 1: 'false', 2: 'ok', 3: 'update_after' };

/** SDK 2's builder of view queries. A bad setting makes the query fail when it is run. */
export class ViewQuery {
  /** For `stale`: update the index before the query, not at all, or after it. */
  static readonly Update = Update;
  /** For `order`. */
  static readonly Order = Order;
  /** For `on_error`. */
  static readonly ErrorMode = ErrorMode;

  /** Starts a query of one view of a design document. */
  static from(this: void, ddoc: string, name: string): ViewQuery {
    return new ViewQuery().from(ddoc, name);
  }

  /** The design document. */
  ddoc: string | undefined;
  /** The view. */
  name: string | undefined;
  /** @internal The settings under their names on the wire; `undefined` leaves one out. */
  readonly settings = new Map<string, unknown>();
  /** @internal */
  mistake: unknown;

  /** Names the design document and the view. */
  from(ddoc: string, name: string): this {
    this.ddoc = ddoc;
    this.name = name;
    return this;
  }

  /** Sets parameters by their names on the wire. Values are sent as text. */
  custom(parameters: Record<string, unknown>): this {
    return this.#set(() => {
      const checked = checkOptions(parameters, 'parameters');
      // Left out, these would select every row.
      for (const name of ['key', 'keys']) if (name in checked) toJson(name, checked[name]);
      return checked;
    });
  }

  /** When the index is updated. Default: the server's, which is after the query. */
  stale(mode: 1 | 2 | 3): this {
    return this.#set(() => ({ stale: STALE[oneOf(1, 2, 3)('stale', mode)] }));
  }

  /** Default: ascending. */
  order(order: 1 | 2): this {
    return this.#set(() => ({ descending: oneOf(1, 2)('order', order) === Order.DESCENDING }));
  }

  /** Whether one node's error ends the query. Default: it continues. */
  on_error(mode: 1 | 2): this {
    return this.#set(() => ({
      on_error: oneOf(1, 2)('on_error', mode) === ErrorMode.STOP ? 'stop' : 'continue',
    }));
  }

  /** Leaves out so many rows at the start. */
  skip(rows: number): this {
    return this.#set(() => ({ skip: checkRows('skip', rows) }));
  }

  /** Gives at most so many rows. */
  limit(rows: number): this {
    return this.#set(() => ({ limit: checkRows('limit', rows) }));
  }

  /** Whether to run the view's reduce function. Default: yes, if it has one. */
  reduce(reduce = true): this {
    return this.#set(() => ({ reduce: checkBoolean('reduce', reduce) }));
  }

  /** Reduces by whole key. A number is a `group_level`, and a negative one means `true`. */
  group(group: boolean | number = true): this {
    if (typeof group !== 'number') return this.#set(() => ({ group: checkBoolean('group', group) }));
    return group < 0 ? this.group(true) : this.group_level(group);
  }

  /** Reduces by the first so many items of an array key. */
  group_level(level?: number): this {
    return this.#set(() => ({ group_level: checkRows('group_level', level) }));
  }

  /** Only the rows with this key. `undefined` is an error, since no filter would select every row. */
  key(key: unknown): this {
    return this.#set(() => ({ key: toJson('key', key) }));
  }

  /** Only the rows with these keys. */
  keys(keys: readonly unknown[]): this {
    return this.#set(() => ({
      keys: [...checkArray('keys', keys)].map((key) => (toJson('each of keys', key), key)),
    }));
  }

  /** Only the rows between two keys. An end that is `undefined` is open; the last is included by default. */
  range(start: unknown, end?: unknown, inclusiveEnd?: boolean): this {
    return this.#set(() => ({
      start_key: JSON.stringify(start),
      end_key: JSON.stringify(end),
      inclusive_end: inclusiveEnd == null ? undefined : Boolean(inclusiveEnd),
    }));
  }

  /** Narrows the ends of a `range` by document id. */
  id_range(start?: string, end?: string): this {
    return this.#set(() => ({ start_key_doc_id: start, end_key_doc_id: end }));
  }

  /** Queries a development view over the whole bucket. */
  full_set(fullSet = true): this {
    return this.#set(() => ({ full_set: Boolean(fullSet) }));
  }

  /** Fetches each row's document into `row.doc`, which is `null` if it has gone. */
  include_docs(include = true): this {
    return this.#set(() => ({ include_docs: Boolean(include) }));
  }

  #set(make: () => object): this {
    try {
      for (const [name, value] of Object.entries(make())) this.settings.set(name, value);
    } catch (error) {
      this.mistake ??= error;
    }
    return this;
  }
}

/** Old programs pass these straight from a query string. */
function checkRows(name: string, rows: unknown): number | undefined {
  if (rows == null) return undefined;
  return checkWhole(name, typeof rows === 'string' && /^\d+$/.test(rows) ? Number(rows) : rows);
}
