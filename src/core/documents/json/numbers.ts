/** A JSON number is "lossy" if it does not survive `JSON.parse` and `JSON.stringify`, as a 64-bit id does not. */

/** Strings are matched too, so that the digits inside them are passed over. */
export const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** A quick look that rules out most documents: a number needs 16 characters, an exponent or `-0` to be lossy. */
export const mayHoldLossyNumber = (source: string): boolean =>
  /(?:^|[\s:,[])(?:-0(?!\.\d*[1-9])|-?\d(?:[\d.]{15}|[\d.]*[eE]))/.test(source);

/** A number's exact size, as `0.<digits>` times ten to the `exponent`. Zero has no digits. */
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

/** Whether JavaScript would write this number back as another, or an integer back with an exponent. */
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
