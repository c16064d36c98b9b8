/**
 * A stored document on its way through a read-modify-write. Other programs may have written it, and what the
 * caller does not change must go back as it was. With a transcoder of the caller's, that is the transcoder's job.
 */
import type { Transcoder } from 'couchbase';
import { isUtf8 } from 'node:buffer';
import { isDeepStrictEqual } from 'node:util';
import { encode, Encoded } from './encoding';
import { UnsafeRewriteError } from '../errors/classes';
import { ExactJson } from './json/exact-json';
import { holdsLossyNumber, mayHoldLossyNumber } from './json/numbers';
import { formatOf, JSON_FLAGS, jsonSource, STANDARD } from './transcoder';

export interface Draft {
  /** A value of the caller's own, or `undefined` if there is no document. */
  value: unknown;
  /** What the caller gets back for a value that it has made, and that was stored as `encoded` if it was. Default: that value. */
  resultFor?(made: unknown, encoded?: Encoded): unknown;
  /** What to store for the value that the caller made of it. */
  encode(changed: unknown): Encoded;
}

const NOT_AN_OBJECT = 'it is not JSON, and was treated as an object';

/** Whether writing the source's own value could give this text, though the two differ. Saves parsing it again. */
const couldBeRespelling = (text: string, source: string): boolean =>
  text.length < source.length ||
  // JavaScript moves integer names to the front, and writes escapes in lower case.
  (text.length === source.length && (/"\d+":/.test(text) || source.includes('\\u')));

/** The text that JavaScript writes for a parsed value, or `undefined` if that is nested too deep to write. */
function ownSpelling(value: unknown): string | undefined {
  try {
    return JSON.stringify(value);
  } catch {
    return undefined;
  }
}

function exactDraft(stored: Encoded, source: string, exact: ExactJson): Draft {
  return {
    value: exact.parse(),
    encode(changed) {
      exact.checkDepth();
      const encoded = encode(changed, STANDARD);
      if (encoded.flags !== JSON_FLAGS) return encoded;
      const text = exact.stringify(changed);
      const isUnchanged = text === source || text === exact.stringify(exact.parse());
      return isUnchanged ? stored : new Encoded(Buffer.from(text), JSON_FLAGS);
    },
    resultFor(made, encoded) {
      if (!exact.hasMovedNumbers) return made;
      return encoded ? encoded.decode(STANDARD) : exact.restore(made);
    },
  };
}

function jsonDraft(key: string, stored: Encoded, source: string, value: unknown): Draft {
  const hasOddNumbers = mayHoldLossyNumber(source);
  // Long fractions are common and harmless. If JavaScript wrote the text, this shows it without a look at each.
  const spelling = hasOddNumbers ? ownSpelling(value) : undefined;
  if (hasOddNumbers && spelling !== source && holdsLossyNumber(source))
    return exactDraft(stored, source, new ExactJson(key, source));
  const isUnchanged = (text: string): boolean => {
    if (text === source) return true;
    if (hasOddNumbers) return text === spelling;
    return couldBeRespelling(text, source) && text === ownSpelling(JSON.parse(source));
  };
  return {
    value,
    encode(changed) {
      if (typeof changed === 'string' && changed === value) return stored;
      const encoded = encode(changed, STANDARD);
      return encoded.flags === JSON_FLAGS && isUnchanged(encoded.bytes.toString()) ? stored : encoded;
    },
  };
}

/** Only a buffer's bytes are stored, so a member that was set on it would be lost without a word. */
function refuseMembers(key: string, changed: unknown): void {
  if (!Buffer.isBuffer(changed)) return;
  if (!isDeepStrictEqual(changed, changed.subarray())) throw new UnsafeRewriteError(key, NOT_AN_OBJECT);
}

function plainDraft(key: string, stored: Encoded, value: Buffer | string): Draft {
  return {
    value,
    encode(changed) {
      refuseMembers(key, changed);
      const encoded = encode(changed, STANDARD);
      if (typeof changed === typeof value && encoded.flags !== JSON_FLAGS)
        return encoded.bytes.equals(stored.bytes) ? stored : encoded;
      // `{ ...value }` spells out each byte or letter as a member.
      const isSpread = (at: number): boolean =>
        (changed as Record<number, unknown> | null)?.[at] === value[at];
      if (
        value.length &&
        encoded.bytes[0] === 0x7b &&
        encoded.flags === JSON_FLAGS &&
        [0, value.length - 1].every(isSpread)
      )
        throw new UnsafeRewriteError(key, NOT_AN_OBJECT);
      return encoded;
    },
  };
}

function standardDraft(key: string, stored: Encoded): Draft {
  const { bytes, flags } = stored;
  const format = formatOf(flags);
  if (format === 'binary') return plainDraft(key, stored, Buffer.from(bytes));
  const source = format === 'text' ? bytes.toString() : jsonSource(bytes);
  let value: unknown = source;
  try {
    if (format !== 'text') value = JSON.parse(source);
  } catch {
    if (format === 'unmarked') return plainDraft(key, stored, Buffer.from(bytes));
    // The parser's own message would quote the document.
    if (isUtf8(bytes)) throw new UnsafeRewriteError(key, 'it is flagged as JSON but is not valid JSON');
  }
  if (!isUtf8(bytes)) throw new UnsafeRewriteError(key, 'it is text or JSON but is not valid UTF-8');
  return format === 'text' ? plainDraft(key, stored, source) : jsonDraft(key, stored, source, value);
}

export function draftOf(
  key: string,
  stored: Encoded | undefined,
  reader: Transcoder,
  writer: Transcoder,
): Draft {
  if (stored && reader === STANDARD && writer === STANDARD) return standardDraft(key, stored);
  const value = stored?.decode(reader);
  return {
    value,
    encode(changed) {
      const encoded = encode(changed, writer);
      // A transcoder of the caller's may store a buffer's members too.
      if (changed === value && stored?.bytes.equals(encoded.bytes)) refuseMembers(key, changed);
      return encoded;
    },
  };
}
