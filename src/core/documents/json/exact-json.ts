/**
 * Writes a changed value back with the exact text of the numbers that JavaScript rounded when it was parsed.
 * A number that is still where it came from gets its own text. One that was moved or copied is recognised by its
 * rounded value, provided that only one number of the old document rounds to that.
 */
import { randomUUID } from 'node:crypto';
import { isFragile } from './numbers';
import { Ancestry, type Origins } from './origins';
import { parseTree, type Node } from './tree';

/** A `Map` key that tells -0 from 0. */
const idOf = (value: number): number | string => (Object.is(value, -0) ? '-0' : value);

/** A number this short could as well have been computed as moved. */
const isEveryday = (value: number): boolean =>
  !Object.is(value, -0) &&
  Math.abs(value) <= Number.MAX_SAFE_INTEGER &&
  Number(value.toPrecision(15)) === value;

/** The numbers of the old document that round to one value. */
interface Family {
  fragile: Node[];
  hasPlain: boolean;
}

function familiesIn(node: Node, families = new Map<number | string, Family>()): typeof families {
  for (const member of node.members?.values() ?? []) familiesIn(member, families);
  if (/^[-\d]/.test(node.text)) {
    const id = idOf(Number(node.text));
    const family = families.get(id) ?? { fragile: [], hasPlain: false };
    families.set(id, family);
    if (isFragile(node.text)) family.fragile.push(node);
    else family.hasPlain = true;
  }
  return families;
}

/** The text for `count` numbers of this value that have no origin; `undefined` if there is no telling. */
function textOfStrays(value: number, count: number, family: Family, placed: Set<Node>): string | undefined {
  const texts = new Set(family.fragile.map(({ text }) => text));
  const only = texts.size === 1 && !family.hasPlain ? [...texts][0] : undefined;
  if (Object.is(value, -0)) return only ?? '-0';
  if (!isEveryday(value)) return only;
  const gone = family.fragile.filter((node) => !placed.has(node)).length;
  if (gone === 0) return String(value);
  return count <= gone ? only : undefined;
}

export class ExactJson {
  readonly #root: Node;
  readonly #ancestry: Ancestry;

  /** `value` is what `source` parsed to, and must not have been changed yet. */
  constructor(source: string, value: unknown) {
    this.#root = parseTree(source);
    this.#ancestry = new Ancestry(value, this.#root);
  }

  /** Gives `undefined` if some number could be either of two old ones. */
  stringify(value: unknown): string | undefined {
    const families = familiesIn(this.#root);
    const origins = new Map<unknown, Origins>();
    const placed = new Set<Node>();
    const strays = new Map<Family, { value: number; slots: number[] }>();
    const texts: (string | undefined)[] = [];
    // `JSON.stringify` cannot write raw text, so each number becomes a string that no document holds.
    const marker = randomUUID();
    const [root, ancestry] = [this.#root, this.#ancestry];

    const marked = JSON.stringify(value, function (this: unknown, name, member: unknown) {
      const parent = origins.get(this) ?? (() => root);
      if (typeof member === 'object' && member) {
        // Most containers hold no number at risk, so their origins are worked out only when asked for.
        let own: Origins | undefined;
        origins.set(member, (inner) => (own ??= ancestry.originsIn(member, parent(name)))(inner));
      }
      const family = typeof member === 'number' && families.get(idOf(member));
      if (!family || family.fragile.length === 0) return member;

      const node = parent(name);
      if (node && Object.is(Number(node.text), member)) {
        placed.add(node);
        return `${marker}${texts.push(node.text) - 1}`;
      }
      const stray = strays.get(family) ?? { value: member, slots: [] };
      strays.set(family, stray);
      stray.slots.push(texts.length);
      return `${marker}${texts.push(undefined) - 1}`;
    });

    for (const [family, { value, slots }] of strays) {
      const text = textOfStrays(value, slots.length, family, placed);
      if (text === undefined) return undefined;
      for (const slot of slots) texts[slot] = text;
    }
    return marked.replace(new RegExp(`"${marker}(\\d+)"`, 'g'), (_, slot) => texts[Number(slot)] as string);
  }
}
