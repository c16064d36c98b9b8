import { outOfRange, wrongType } from '../core/input/checks';

/** The JSON text of a value that must have one. The SDK would send nothing in its place. */
export function toJson(name: string, value: unknown): string {
  const text = JSON.stringify(value) as string | undefined;
  if (text === undefined) throw wrongType(name, 'a JSON value', value);
  return text;
}

/** A copy made of plain JSON. The SDK's native parser aborts the process on half a surrogate pair. */
export function plainJson(name: string, value: unknown): unknown {
  return JSON.parse(toJson(name, value), (key, member: unknown) => {
    if (key.isWellFormed() && (typeof member !== 'string' || member.isWellFormed())) return member;
    throw outOfRange(name, 'free of lone surrogates', key.isWellFormed() ? member : key);
  });
}
