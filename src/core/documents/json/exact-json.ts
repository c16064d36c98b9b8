/**
 * Keeps a document's lossy numbers, such as 64-bit ids, exact while the caller's function changes the
 * document. During the change, each distinct number is represented by a distinct double, its stand-in.
 * Wherever the function moves or copies a stand-in, its value tells us which original text to write.
 */
import { randomUUID } from 'node:crypto';
import { types } from 'node:util';
import { UnsafeRewriteError } from '../../errors/classes';
import { isRecord } from '../../input/checks';
import { compareMagnitudes, isLossy, magnitudeOf, STRING_OR_NUMBER } from './numbers';
import { isOrdinary, standInsFor } from './stand-ins';

/** `JSON.stringify` is recursive. At this depth it still fits on Node's stack. */
const MAX_DEPTH = 1200;

/** A `Map` treats -0 and 0 as one key. This keeps them apart. */
const idOf = (value: number): number | string => (Object.is(value, -0) ? '-0' : value);

/**
 * C and some other languages print 0.1 as 0.10000000000000001. That is a longer spelling of the same double,
 * and not a different number.
 */
function isLongSpelling(literal: string): boolean {
  const value = Math.abs(Number(literal));
  return (
    value !== 0 &&
    isOrdinary(value) &&
    compareMagnitudes(magnitudeOf(literal), magnitudeOf(value.toPrecision(17))) === 0
  );
}

/** Maps each number literal of a document to its stand-in. */
function assignStandIns(literals: string[]): Map<string, number> {
  const spellings = new Map<number, number>();
  for (const literal of literals) spellings.set(Number(literal), (spellings.get(Number(literal)) ?? 0) + 1);
  const standIns = new Map<string, number>();
  for (const sign of [1, -1]) {
    const signed = literals.filter((literal) => literal.startsWith('-') === sign < 0);
    const readAs = signed.map((literal) =>
      spellings.get(Number(literal)) === 1 && isLongSpelling(literal) ? String(Number(literal)) : literal,
    );
    standInsFor(readAs).forEach((value, at) => standIns.set(signed[at] as string, sign * value));
  }
  return standIns;
}

function depthOf(source: string): number {
  let [depth, deepest] = [0, 0];
  for (const [token] of source.matchAll(/"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\]]/g)) {
    if (token === '{' || token === '[') deepest = Math.max(deepest, ++depth);
    else if (token[0] !== '"') depth--;
  }
  return deepest;
}

export class ExactJson {
  /** True if any stand-in differs from the number that `JSON.parse` gives. */
  readonly hasMovedNumbers: boolean;
  /** The document's text, with the stand-ins in place of the original numbers. */
  readonly #withStandIns: string;
  /** The original text of each stand-in that JavaScript would write differently. */
  readonly #texts = new Map<number | string, string>();

  constructor(
    private readonly key: string,
    private readonly source: string,
  ) {
    const literals = new Set(source.match(STRING_OR_NUMBER)?.filter((token) => token[0] !== '"'));
    const moved = new Map<string, string>();
    for (const [literal, standIn] of assignStandIns([...literals])) {
      if (standIn !== Number(literal)) moved.set(literal, String(standIn).replace('Infinity', '1e999'));
      if (moved.has(literal) || isLossy(literal)) this.#texts.set(idOf(standIn), literal);
    }
    this.hasMovedNumbers = moved.size > 0;
    this.#withStandIns = moved.size
      ? source.replace(STRING_OR_NUMBER, (token) => moved.get(token) ?? token)
      : source;
  }

  /** Returns a new copy of the value, with stand-ins for its numbers. */
  parse(): unknown {
    return JSON.parse(this.#withStandIns);
  }

  checkDepth(): void {
    if (depthOf(this.source) > MAX_DEPTH)
      throw new UnsafeRewriteError(
        this.key,
        `it holds numbers that JavaScript rounds, and is nested more than ${MAX_DEPTH} deep`,
      );
  }

  /** Like `JSON.stringify`, but writes the original text in place of each stand-in. */
  stringify(value: unknown): string {
    // `JSON.stringify` cannot write raw text. So each stand-in first becomes a string with a random prefix,
    // which no document contains, and we then remove the quotes and the prefix.
    const marker = randomUUID();
    const isNew = this.#newOrdinaryValues(value);
    const marked = JSON.stringify(value, (name, member: unknown) => {
      const isNumber = typeof member === 'number' || types.isNumberObject(member);
      const text = isNumber ? this.#texts.get(idOf(Number(member))) : undefined;
      return text === undefined || isNew(name, Number(member)) ? member : marker + text;
    });
    return marked.replace(new RegExp(`"${marker}([^"]+)"`, 'g'), '$1');
  }

  /**
   * Returns a test for whether a number was computed by the caller's function, and not taken from the
   * document.
   *
   * The literal 0.10000000000000001 reads as 0.1, and the function may also compute a 0.1. If the document's
   * 0.1 is still under its old property name, we take a 0.1 under a new name to be computed, and write it as
   * 0.1. A wrong guess changes only the spelling, because both are the same double.
   */
  #newOrdinaryValues(changed: unknown): (name: string, value: number) => boolean {
    if (![...this.#texts.values()].some(isLongSpelling)) return () => false;
    const placeOf = (name: string, value: number): string => `${value} ${/^\d+$/.test(name) ? 0 : name}`;
    const placesIn = (root: unknown): Map<string, number> => {
      const places = new Map<string, number>();
      JSON.stringify(root, (name, member: unknown) => {
        if (typeof member === 'number' && isOrdinary(Math.abs(member)))
          places.set(placeOf(name, member), member);
        return member;
      });
      return places;
    };
    const before = placesIn(this.parse());
    const kept = new Set(
      [...placesIn(changed)].flatMap(([place, value]) => (before.has(place) ? value : [])),
    );
    return (name, value) => value !== 0 && kept.has(value) && !before.has(placeOf(name, value));
  }

  /** Replaces each stand-in with the number that `JSON.parse` gives. This is for a value that is not stored. */
  restore(value: unknown): unknown {
    const root = [value];
    const containers = new Set<object>([root]);
    for (const container of containers) {
      for (const [name, member] of Object.entries(container) as [string, unknown][]) {
        const text = typeof member === 'number' ? this.#texts.get(member) : undefined;
        if (text !== undefined) Reflect.set(container, name, Number(text));
        else if (Array.isArray(member) || isRecord(member)) containers.add(member);
      }
    }
    return root[0];
  }
}
