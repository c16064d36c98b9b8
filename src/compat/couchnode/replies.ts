/** Reports a multi-key call as couchnode did: with plain objects by key, and one `EMULTI` error. */
import type { Shape } from '../../core/bridge';
import { isCasFailure, isTaken } from '../../core/errors/classify';
import { MultiError } from '../../core/errors/classes';
import type { Cas } from '../../core/sdk-internals';
import type { ManyResult } from '../../driver/types';

/** Everything that a call can report. Each method returns some of these fields. */
export interface Reply<T = unknown> {
  /** The value of each key that was found. */
  results: Record<string, T>;
  /** The CAS of each key that succeeded. */
  cas: Record<string, Cas>;
  /** The keys that do not exist. */
  misses: string[];
  /** The keys that `insert` found taken. */
  existing: string[];
}

export type Field = keyof Reply;

export interface Outcome {
  value?: unknown;
  cas?: Cas;
}

export type Outcomes = ManyResult<Outcome>;

const columns = new WeakSet<object>();

/** Whether this is one of the objects by key that we returned in an earlier reply. */
export const isReplyColumn = (value: unknown): boolean => columns.has(value as object);

function report(outcomes: Outcomes, fields: Field[]): { error: Error | null; reply: Partial<Reply> } {
  const existing: string[] = [];
  const failures = new Map<string, Error>();
  for (const [key, error] of outcomes.errors) {
    if (fields.includes('existing') && isTaken(error)) existing.push(key);
    else failures.set(key, isCasFailure(error) ? Object.assign(error, { casFailure: true }) : error);
  }
  const column = (name: 'value' | 'cas'): Record<string, unknown> =>
    Object.fromEntries([...outcomes.results].map(([key, result]) => [key, result[name]]));
  const all = { results: column('value'), cas: column('cas'), misses: outcomes.misses, existing };
  columns.add(all.cas);
  const reply = Object.fromEntries(fields.map((field) => [field, all[field]]));
  if (failures.size === 0) return { error: null, reply };
  // A rejected promise has no result, so the error must carry the keys that succeeded.
  const error = new MultiError(failures, reply.results, all.misses);
  return { error: Object.assign(error, { cas: reply.cas, existing: reply.existing }), reply };
}

/**
 * The callback gets the fields as arguments after the error, in this order. The promise gets them as an
 * object.
 */
export function replyWith(wrapper: unknown, ...fields: Field[]): Shape<Outcomes> {
  return {
    returns: wrapper,
    promise(outcomes) {
      const { error, reply } = report(outcomes, fields);
      return error ? Promise.reject(error) : reply;
    },
    callback(outcomes) {
      const { error, reply } = report(outcomes, fields);
      return [error, ...fields.map((field) => reply[field])];
    },
  };
}
