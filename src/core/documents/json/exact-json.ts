/**
 * Carries a document's lossy numbers through a change. While the change runs, each distinct number is a distinct
 * double. So wherever the change moves or copies a number, its value tells which text to write.
 */
import { randomUUID } from 'node:crypto';
import { types } from 'node:util';
import { UnsafeRewriteError } from '../../errors/classes';
import { isRecord } from '../../input/checks';
import { compareMagnitudes, isLossy, magnitudeOf, STRING_OR_NUMBER } from './numbers';
import { isOrdinary, standInsFor } from './stand-ins';

/** `JSON.stringify` recurses. This leaves it room on Node's stack. */
const MAX_DEPTH = 1200;

/** A `Map` key that tells -0 from 0. */
const idOf = (value: number): number | string => (Object.is(value, -0) ? '-0' : value);

/** C and others print 0.1 as 0.10000000000000001. That is a longer spelling of the same double, not another number. */
function isLongSpelling(literal: string): boolean {
  const value = Math.abs(Number(literal));
  return (
    value !== 0 &&
    isOrdinary(value) &&
    compareMagnitudes(magnitudeOf(literal), magnitudeOf(value.toPrecision(17))) === 0
  );
}

/** The stand-in for each literal of a document. */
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
  /** Whether any stand-in differs from what a plain read gives. */
  readonly hasMovedNumbers: boolean;
  /** The document with its stand-ins. */
  readonly #withStandIns: string;
  /** By stand-in, for those that JavaScript would not write as the document has them. */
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

  /** A fresh value, with the stand-ins. */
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

  /** Like `JSON.stringify`, with the original text in place of each stand-in. */
  stringify(value: unknown): string {
    // `JSON.stringify` cannot write raw text, so each stand-in first becomes a string that no document holds.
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
   * A long spelling of 0.1 reads as 0.1, which a change may also make up. While that number is still under its old
   * name, a 0.1 under a new name is written plainly. Either way it is the same double, so only the spelling is at stake.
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

  /** Puts what a plain read gives in place of each stand-in, in a value that is not stored. */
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
