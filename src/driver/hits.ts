/** `get` and `remove` for one key or several. A missing key is not an error. */
import { bridge, type Shape } from '../core/bridge';
import { checkBoolean, checkOptions, isKeyList, optional } from '../core/input/checks';
import { MultiError } from '../core/errors/classes';
import { ignoreMiss, type Operations } from './operations';
import type { ManyResult } from './types';

interface Hits<T> {
  error: MultiError<T[]> | null;
  results: T[];
  misses?: string[];
}

const isBlank = (key: unknown): boolean => key == null || key === '';

const HITS: Shape<Hits<unknown>> = {
  promise: ({ error, results }) => (error ? Promise.reject(error) : results),
  callback: ({ error, results, misses }) => (misses ? [error, results, misses] : [error, results]),
};

/** Lists a hit or a miss for each element of `keys`, including repeated and blank keys. */
function byPlace<T>(keys: unknown[], many: ManyResult<T>, withMisses: boolean): Hits<T> {
  const results: T[] = [];
  const misses: string[] = [];
  for (const given of keys) {
    const key = isBlank(given) ? '' : String(given);
    const result = many.results.get(key);
    if (result) results.push(result);
    else if (!many.errors.has(key)) misses.push(key || (given as string));
  }
  const error = many.errors.size ? new MultiError(many.errors, results, misses) : null;
  return { error, results, misses: withMisses ? misses : undefined };
}

export function oneOrMany<T>(
  { activity, config }: Operations,
  args: unknown[],
  one: (key: unknown, options: unknown) => Promise<T>,
  many: (keys: unknown[], options: unknown) => Promise<ManyResult<T>>,
): unknown {
  if (!isKeyList(args[0])) {
    const single = (key: unknown, options: unknown): Promise<T | undefined> =>
      isBlank(key) ? Promise.resolve(undefined) : one(key, options).catch(ignoreMiss);
    return bridge(activity, args, 2, single);
  }
  const multiple = async (given: unknown, options: unknown): Promise<Hits<T>> => {
    const keys = [...(given as Iterable<unknown>)];
    const withMisses = optional('missing', checkOptions(options).missing, checkBoolean) ?? config.missing;
    return byPlace(
      keys,
      await many(
        keys.filter((key) => !isBlank(key)),
        options,
      ),
      withMisses,
    );
  };
  return bridge(activity, args, 2, multiple, HITS);
}
