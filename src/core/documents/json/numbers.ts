/** Tells the JSON numbers that survive `JSON.parse` and `JSON.stringify` from those that do not. */

/** Strings are matched too, so that the digits inside them are passed over. */
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** A quick look that rules out most documents: a number needs 16 characters, an exponent or `-0` to be at risk. */
export const mayHoldFragileNumber = (source: string): boolean =>
  /(?:^|[\s:,[])(?:-0(?!\.\d*[1-9])|-?\d(?:[\d.]{15}|[\d.]*[eE]))/.test(source);

/** One spelling for each decimal value. */
function decimal(literal: string): string {
  const [, sign, whole = '', fraction = '', exponent = 0] =
    /^(-?)(\d+)\.?(\d*)[eE]?(.+)?$/.exec(literal) ?? [];
  const digits = (whole + fraction).replace(/^0+/, '');
  let end = digits.length;
  while (digits[end - 1] === '0') end--;
  return end
    ? `${sign}${digits.slice(0, end)}e${Number(exponent) - fraction.length + digits.length}`
    : `${sign}0`;
}

/** Whether JavaScript would write this number back as another, or an integer back with an exponent. */
export function isFragile(literal: string): boolean {
  const written = JSON.stringify(Number(literal));
  if (written === literal) return false;
  return written === 'null' || /^-?\d+$/.test(literal) || decimal(written) !== decimal(literal);
}

export function holdsFragileNumber(source: string): boolean {
  for (const [token] of source.matchAll(STRING_OR_NUMBER))
    if (token[0] !== '"' && isFragile(token)) return true;
  return false;
}
