/** Which values of a document are unique, and the key of the claim on each. Those keys are a stored format. */
import { createHash } from 'node:crypto';
import {
  asInputError,
  checkFunction,
  checkString,
  isRecord,
  optional,
  outOfRange,
  wrongType,
} from '../core/input/checks';

/** The limit outside the default collection, so that the keys are the same in any collection. */
const MAX_KEY_BYTES = 246;

/** One value of one field. */
export interface Value {
  field: string;
  /** After `normalize`. */
  value: string;
  claimKey: string;
}

/** By the key of their claims. */
export type Values = Map<string, Value>;

function checkName(what: string, name: unknown): string {
  if (/^[\w.-]{1,64}$/.test(checkString(what, name))) return name as string;
  throw outOfRange(what, '1 to 64 letters, digits, "_", "-" or "."', name);
}

/** Runs one of the caller's functions, and says which one it was if it throws. */
function callOwn(what: string, own: (...args: unknown[]) => unknown, ...args: unknown[]): unknown {
  try {
    return own(...args);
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
      Object.entries(fields).map(([field, own]) => [
        checkName('the name of a field', field),
        checkFunction(`fields.${field}`, own),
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
      ? checkString('the result of normalize', callOwn('normalize', this.#normalize, text, field))
      : text;
    const plain = `${this.prefix}${field}::${value}`;
    if (plain.isWellFormed() && Buffer.byteLength(plain) <= MAX_KEY_BYTES)
      return { field, value, claimKey: plain };
    const hash = createHash('sha256').update(JSON.stringify(value)).digest('hex');
    return { field, value, claimKey: `${this.prefix}${field}#${hash}` };
  }

  valuesOf(key: string, document: unknown, fields = this.fields): Values {
    const values = fields.flatMap((field) => {
      const own = this.#fields.get(field) as (document: unknown) => unknown;
      const given = callOwn(`on ${JSON.stringify(key)}, the function of the field "${field}"`, own, document);
      return [given].flat().flatMap((each) => (each == null ? [] : this.value(field, each)));
    });
    return new Map(values.map((value) => [value.claimKey, value]));
  }

  /** Leaves out the fields that fail, so that a malformed document can still be repaired or removed. */
  readableValuesOf(key: string, document: unknown): Values {
    return new Map(
      this.fields.flatMap((field) => {
        try {
          return [...this.valuesOf(key, document, [field])];
        } catch {
          return [];
        }
      }),
    );
  }
}
