/**
 * Writes a changed value back with the exact text of the numbers that JavaScript rounded when it was parsed.
 * A number is recognised by its rounded value, provided that only one number of the old document rounds to that.
 * Where several do, each must be traced to its own origin, and nothing is written if one cannot be.
 */
import { randomUUID } from 'node:crypto';
import { types } from 'node:util';
import { UnsafeRewriteError } from '../../errors/classes';
import { isFragile } from './numbers';
import { Origins, type Changed } from './origins';
import { isNumber, parseTree, type Node } from './tree';
import { Watch } from './watch';

/** The walks here recurse, and so does `JSON.stringify`. This leaves them room on Node's stack. */
const MAX_DEPTH = 1200;

/** A `Map` key that tells -0 from 0. */
const idOf = (value: number): number | string => (Object.is(value, -0) ? '-0' : value);

/** A number this short could as well have been computed as moved. */
const isEveryday = (value: number): boolean =>
  !Object.is(value, -0) &&
  Math.abs(value) <= Number.MAX_SAFE_INTEGER &&
  Number(value.toPrecision(15)) === value;

/** The text that `JSON.parse` reads as this value. */
function leafText(value: unknown): string {
  if (typeof value !== 'number') return JSON.stringify(value) ?? 'null';
  return Object.is(value, -0) ? '-0' : String(value).replace('Infinity', '1e999').replace('NaN', 'null');
}

/** The numbers of the old document that round to one value. */
interface Family {
  value: number;
  members: Node[];
  fragile: Node[];
  /** Its one text, if the members do not differ. */
  only?: string;
}

function familiesIn(root: Node): Map<number | string, Family> {
  const families = new Map<number | string, Family>();
  for (const nodes = [root]; nodes.length;) {
    const node = nodes.pop() as Node;
    for (const member of node.members?.values() ?? []) nodes.push(member);
    if (!isNumber(node)) continue;
    const value = Number(node.text);
    const family = families.get(idOf(value)) ?? { value, members: [], fragile: [], only: node.text };
    families.set(idOf(value), family);
    family.members.push(node);
    if (isFragile(node.text)) family.fragile.push(node);
    if (node.text !== family.only) family.only = undefined;
  }
  for (const [id, { fragile }] of families) if (fragile.length === 0) families.delete(id);
  return families;
}

/** The text for `count` numbers of a family that have no origin; `undefined` if there is no telling. */
function textOfStrays(
  { value, fragile, only }: Family,
  count: number,
  placed: Set<Node>,
): string | undefined {
  if (Object.is(value, -0)) return only ?? '-0';
  if (!isEveryday(value)) return only;
  const gone = fragile.filter((node) => !placed.has(node)).length;
  if (gone === 0) return String(value);
  return count <= gone ? only : undefined;
}

export class ExactJson {
  readonly #root: Node & { depth: number };
  readonly #families: Map<number | string, Family>;
  readonly #containers = new Map<unknown, Node>();
  readonly #watch = new Watch();

  /** `value` is what `source` parsed to, and must not have been changed yet. */
  constructor(
    private readonly key: string,
    source: string,
    value: unknown,
  ) {
    this.#root = parseTree(source);
    this.#families = familiesIn(this.#root);
    if (this.#root.depth <= MAX_DEPTH) this.#note(value, this.#root);
  }

  /** The change is over. */
  close(): void {
    this.#watch.end();
  }

  checkDepth(depth = this.#root.depth): void {
    if (depth > MAX_DEPTH)
      throw new UnsafeRewriteError(
        this.key,
        `it holds numbers that JavaScript rounds, and is nested more than ${MAX_DEPTH} deep`,
      );
  }

  stringify(value: unknown): string {
    // `JSON.stringify` cannot write raw text, so each number at risk becomes a string that no document holds.
    const marker = randomUUID();
    const { marked, tree, leaves } = this.#mark(value, marker);
    let origins: Origins | undefined;
    const isLookAlike = (node: Node): boolean => this.#isLookAlike(node);
    const texts = new Map<Changed, string>();
    const byFamily = new Map<Family, Changed[]>();
    for (const leaf of leaves) {
      const family = this.#familyOf(leaf) as Family;
      if (family.only && !isEveryday(family.value)) texts.set(leaf, family.only);
      else if (!byFamily.get(family)?.push(leaf)) byFamily.set(family, [leaf]);
    }
    for (const [family, members] of byFamily)
      this.#spell(
        family,
        members,
        (origins ??= new Origins(tree, this.#root, isLookAlike, this.#watch.untouched)),
        texts,
      );
    return marked.replace(
      new RegExp(`"${marker}(\\d+)"`, 'g'),
      (_, at) => texts.get(leaves[Number(at)] as Changed) as string,
    );
  }

  #familyOf(node: Node): Family | undefined {
    return isNumber(node) ? this.#families.get(idOf(Number(node.text))) : undefined;
  }

  #isLookAlike(node: Node): boolean {
    const family = this.#familyOf(node);
    return family !== undefined && !family.only;
  }

  #note(value: unknown, node: Node): void {
    if (!node.members) return;
    this.#containers.set(value, node);
    for (const [name, member] of node.members) {
      if (this.#isLookAlike(member)) this.#watch.add(value as object, name, member);
      else this.#note((value as Record<string, unknown>)[name], member);
    }
  }

  /** Writes the value with a numbered marker for each of the `leaves`, and notes its tree on the way. */
  #mark(value: unknown, marker: string): { marked: string; tree: Changed; leaves: Changed[] } {
    const top: Changed = { text: '{', members: new Map() };
    const open: { value?: unknown; node: Changed }[] = [{ node: top }];
    const leaves: Changed[] = [];
    const visit = (holder: unknown, name: string, member: unknown): unknown => {
      while (open.length > 1 && open.at(-1)?.value !== holder) open.pop();
      const isContainer = typeof member === 'object' && member !== null && !types.isBoxedPrimitive(member);
      const node: Changed = isContainer
        ? { text: Array.isArray(member) ? '[' : '{', members: new Map(), kept: this.#containers.get(member) }
        : { text: leafText(member) };
      if (member !== undefined || Array.isArray(holder)) open.at(-1)?.node.members?.set(name, node);
      if (isContainer) this.checkDepth(open.push({ value: member, node }) - 1);
      return this.#familyOf(node) ? `${marker}${leaves.push(node) - 1}` : member;
    };
    const marked = JSON.stringify(value, function (this: unknown, name, member: unknown) {
      return visit(this, name, member);
    });
    return { marked, tree: top.members?.get('') as Changed, leaves };
  }

  /** Finds the text of each number of the changed value that rounds like this family. */
  #spell(family: Family, leaves: Changed[], origins: Origins, texts: Map<Changed, string>): void {
    const traced = leaves.map((leaf) => {
      const origin = origins.of(leaf);
      return { leaf, origin: origin && this.#familyOf(origin.node) === family ? origin : undefined };
    });
    const found = new Set(traced.map(({ origin }) => origin?.node));
    const seen = family.members.filter((node) => this.#watch.read.has(node));
    const seenTexts = new Set(seen.map(({ text }) => text));
    const wasRecomputed = (node: Node): boolean =>
      isEveryday(family.value) && !isFragile(node.text) && origins.stillNumbers.has(node);
    // One that was read and is nowhere now may have taken another's place.
    const isAnyLost = seen.some((node) => !found.has(node) && !wasRecomputed(node));

    const placed = new Set<Node>();
    const strays: Changed[] = [];
    for (const { leaf, origin } of traced) {
      const isSure =
        origin &&
        (family.only ||
          origin.isUntouched ||
          (seenTexts.has(origin.node.text) && (seenTexts.size === 1 || !(isAnyLost || origin.isInDoubt))));
      if (isSure) texts.set(leaf, origin.node.text);
      if (isSure) placed.add(origin.node);
      else strays.push(leaf);
    }
    const text = strays.length ? textOfStrays(family, strays.length, placed) : '';
    if (text === undefined)
      throw new UnsafeRewriteError(
        this.key,
        'it holds numbers that JavaScript cannot tell apart, and one of them may have been moved or copied',
      );
    for (const leaf of strays) texts.set(leaf, text);
  }
}
