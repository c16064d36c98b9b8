/** Finds a document's unique values, and the key of the claim on each. Those keys are a stored format. */
import type { Transcoder } from 'couchbase';
import { createHash } from 'node:crypto';
import type { Encoded } from '../core/documents/encoding';
import { formatOf, STANDARD } from '../core/documents/transcoder';
import {
  asInputError,
  checkFunction,
  checkString,
  isBuffer,
  isRecord,
  optional,
  outOfRange,
  wrongType,
} from '../core/input/checks';

/**
 * The key limit outside the default collection. We use it everywhere, so that claim keys never depend on the
 * collection.
 */
const MAX_KEY_BYTES = 246;

/** One value of one field. */
export interface Value {
  field: string;
  /** The value after `normalize`. */
  value: string;
  claimKey: string;
}

/** Values by the key of their claim. */
export type Values = Map<string, Value>;

function checkName(what: string, name: unknown): string {
  if (/^[\w.-]{1,64}$/.test(checkString(what, name))) return name as string;
  throw outOfRange(what, '1 to 64 letters, digits, "_", "-" or "."', name);
}

/** Runs one of the caller's functions. If it throws, the error says which function it was. */
function callUserFunction(what: string, fn: (...args: unknown[]) => unknown, ...args: unknown[]): unknown {
  try {
    return fn(...args);
  } catch (cause) {
    throw asInputError(new TypeError(`${what} threw: ${(cause as Error | undefined)?.message}`, { cause }));
  }
}

export class Schema {
  readonly prefix: string;
  readonly #fields: Map<string, (document: unknown) => unknown>;
  readonly #normalize?: (...args: unknown[]) => unknown;

  constructor(name: unknown, fields: unknown, normalize: unknown) {
    this.prefix = `unique::${checkName('name', name)}::`;
    if (!isRecord(fields) || Object.keys(fields).length === 0)
      throw wrongType('fields', 'an object with a function for each unique field', fields);
    this.#fields = new Map(
      Object.entries(fields).map(([field, fn]) => [
        checkName('the name of a field', field),
        checkFunction(`fields.${field}`, fn),
      ]),
    );
    this.#normalize = optional('normalize', normalize, checkFunction);
  }

  get fields(): string[] {
    return [...this.#fields.keys()];
  }

  value(field: string, given: unknown): Value {
    if (typeof given !== 'string' && !Number.isFinite(given))
      throw wrongType(`a value of the field "${field}"`, 'a string or a finite number', given);
    const text = String(given);
    const value = this.#normalize
      ? checkString('the result of normalize', callUserFunction('normalize', this.#normalize, text, field))
      : text;
    const plain = `${this.prefix}${field}::${value}`;
    if (plain.isWellFormed() && Buffer.byteLength(plain) <= MAX_KEY_BYTES)
      return { field, value, claimKey: plain };
    const hash = createHash('sha256').update(JSON.stringify(value)).digest('hex');
    return { field, value, claimKey: `${this.prefix}${field}#${hash}` };
  }

  /**
   * The unique values of a document. They are taken from its stored form, because that is all that other
   * processes see.
   */
  valuesOf(key: string, stored: Encoded, transcoder: Transcoder, fields = this.fields): Values {
    const document = stored.decode(transcoder);
    // The SDK returns invalid JSON as a buffer, in which a field's function would silently find nothing.
    if (transcoder === STANDARD && isBuffer(document) && formatOf(stored.flags) === 'json')
      throw asInputError(new TypeError(`the document ${JSON.stringify(key)} is not valid JSON`));
    const values: Values = new Map();
    for (const field of fields) {
      const fn = this.#fields.get(field) as (document: unknown) => unknown;
      const given = callUserFunction(
        `on ${JSON.stringify(key)}, the function of the field "${field}"`,
        fn,
        document,
      );
      for (const each of Array.isArray(given) ? given : [given]) {
        const value = each == null ? undefined : this.value(field, each);
        if (value) values.set(value.claimKey, value);
      }
    }
    return values;
  }

  /** Whether the document has the value. If the document cannot be read, we assume that it does. */
  mayHave(key: string, stored: Encoded, transcoder: Transcoder, { field, claimKey }: Value): boolean {
    try {
      const values = this.valuesOf(key, stored, transcoder, [field]);
      if (values.has(claimKey)) return true;
      // A buffer or a string is probably JSON that does not parse, unless the field's function finds values
      // in it.
      const document = stored.decode(transcoder);
      if (typeof document !== 'string' && !isBuffer(document)) return false;
      return values.size === 0 || (transcoder === STANDARD && formatOf(stored.flags) === 'unmarked');
    } catch {
      return true;
    }
  }

  /**
   * Like `valuesOf`, but skips the fields that fail, so that a malformed document can be repaired or removed.
   */
  readableValuesOf(key: string, stored: Encoded, transcoder: Transcoder, fields = this.fields): Values {
    try {
      return this.valuesOf(key, stored, transcoder, fields);
    } catch {
      const each = fields.length > 1 ? fields : [];
      return new Map(each.flatMap((field) => [...this.readableValuesOf(key, stored, transcoder, [field])]));
    }
  }
}

export const without = (values: Values, others: { has(claimKey: string): boolean }): Values =>
  new Map([...values].filter(([claimKey]) => !others.has(claimKey)));
