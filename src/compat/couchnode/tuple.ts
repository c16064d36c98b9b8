import { isKeyList, wrongType } from '../../core/input/checks';
import type { Key, Keys } from '../../driver/types';

/** Returns `{ [key]: value }`. Given two arrays of equal length, it pairs each key with its value. */
export function tuple<T>(key: Key, value: T): Record<string, T>;
export function tuple<T>(keys: Keys, values: readonly T[]): Record<string, T>;
export function tuple(given: unknown, values: unknown): Record<string, unknown> {
  if (!isKeyList(given)) return tuple([given as Key], [values]);
  const keys = [...given];
  if (!Array.isArray(values) || values.length !== keys.length) {
    throw wrongType('values', `an array of ${keys.length}, one for each key`, values);
  }
  return Object.fromEntries(
    keys.map((key: unknown, index): [string, unknown] => {
      // As a property name, `undefined` would become the valid key "undefined".
      if (typeof key !== 'string' && !Number.isSafeInteger(key))
        throw wrongType('key', 'a string or a safe integer', key);
      return [String(key), values[index]];
    }),
  );
}
