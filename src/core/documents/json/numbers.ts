/**
 * A JSON number is "lossy" if `JSON.parse` followed by `JSON.stringify` changes it. A 64-bit id is an
 * example.
 */

/** Matches strings as well as numbers, so that digits inside a string are skipped. */
export const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/**
 * A quick check that rules out most documents. A lossy number has 16 or more characters or an exponent, or is
 * `-0`.
 */
export const mayHoldLossyNumber = (source: string): boolean =>
  /(?:^|[\s:,[])(?:-0(?!\.\d*[1-9])|-?\d(?:[\d.]{15}|[\d.]*[eE]))/.test(source);

/**
 * A number's exact absolute value, as `0.<digits>` times ten to the power of `exponent`. Zero has no digits.
 */
export interface Magnitude {
  digits: string;
  exponent: number;
}

export function magnitudeOf(literal: string): Magnitude {
  const [, whole = '', fraction = '', power = 0] = /^-?(\d+)\.?(\d*)[eE]?(.+)?$/.exec(literal) ?? [];
  const digits = (whole + fraction).replace(/^0+/, '');
  let end = digits.length;
  while (digits[end - 1] === '0') end--;
  return {
    digits: digits.slice(0, end),
    exponent: end ? Number(power) - fraction.length + digits.length : -Infinity,
  };
}

export function compareMagnitudes(a: Magnitude, b: Magnitude): number {
  if (a.exponent !== b.exponent) return a.exponent < b.exponent ? -1 : 1;
  return a.digits === b.digits ? 0 : a.digits < b.digits ? -1 : 1;
}

/** Whether JavaScript would write this literal back as a different number, or an integer with an exponent. */
export function isLossy(literal: string): boolean {
  const value = Number(literal);
  const written = JSON.stringify(value);
  if (written === literal) return false;
  if (written === 'null' || Object.is(value, -0) || /^-?\d+$/.test(literal)) return true;
  return compareMagnitudes(magnitudeOf(written), magnitudeOf(literal)) !== 0;
}

export function holdsLossyNumber(source: string): boolean {
  for (const [token] of source.matchAll(STRING_OR_NUMBER))
    if (token[0] !== '"' && isLossy(token)) return true;
  return false;
}
