/**
 * Works out where in the old document each part of a changed value came from. An object or array that was kept is
 * known by its identity. A copy is known by its place and contents, and is in doubt if it could be another's copy.
 */
import { isArray, isNumber, type Node } from './tree';

/** A part of the changed value. The text of an array or object is only its opening bracket. */
export interface Changed extends Node {
  members?: Map<string, Changed>;
  /** What this very array or object was parsed from. */
  kept?: Node;
}

export interface Origin {
  node: Node;
  /** Nothing was written to its place. */
  isUntouched: boolean;
  isInDoubt: boolean;
}

function memoized<T>(compute: (node: Node) => T): (node: Node) => T {
  const known = new Map<Node, T>();
  return (node) => known.get(node) ?? (known.set(node, compute(node)).get(node) as T);
}

function placesBy(looks: number[]): Map<number, number[]> {
  const places = new Map<number, number[]>();
  for (const look of looks) places.set(look, []);
  looks.forEach((look, place) => places.get(look)?.push(place));
  return places;
}

export class Origins {
  /** The old nodes whose place holds a number now. */
  readonly stillNumbers = new Set<Node>();
  readonly #origins = new Map<Node, Origin>();
  readonly #looks = new Map<string, number>();
  /** How many of the old arrays and objects with a look-alike inside have each trait. */
  readonly #traitCounts = new Map<string, number>();
  /** The shapes of the copies that have lost all that set them apart. Two of one shape may have changed places. */
  readonly #faded = new Set<string>();
  #haveTwinsFaded = false;

  constructor(
    changed: Changed,
    old: Node,
    /** Whether this is a number that another of the old document rounds alike with. */
    private readonly isLookAlike: (node: Node) => boolean,
    private readonly untouched: ReadonlySet<Node>,
  ) {
    this.#countTraits(old);
    this.#trace(changed, old, false);
  }

  of(leaf: Changed): Origin | undefined {
    const origin = this.#origins.get(leaf);
    return origin && this.#haveTwinsFaded ? { ...origin, isInDoubt: true } : origin;
  }

  /** One number for all the nodes that look the same to JavaScript. */
  readonly #lookOf: (node: Node) => number = memoized((node) => {
    const { text, members } = node;
    const parts: string[] = [];
    for (const [name, member] of members ?? []) parts.push(`${JSON.stringify(name)}${this.#lookOf(member)}`);
    const leaf = members ? undefined : (JSON.parse(text) as unknown);
    const look = members ? `${text[0]}${parts.sort().join()}` : `${typeof leaf} ${String(leaf)}`;
    return this.#looks.get(look) ?? this.#looks.set(look, this.#looks.size).size - 1;
  });

  readonly #holdsLookAlike: (node: Node) => boolean = memoized((node) => {
    for (const member of node.members?.values() ?? []) if (this.#holdsLookAlike(member)) return true;
    return this.isLookAlike(node);
  });

  /** What else an array or object holds, by which it may be told from the others. */
  #traitsOf(node: Node): Set<string> {
    const traits = new Set<string>();
    for (const [name, member] of node.members ?? []) {
      if (this.#holdsLookAlike(member)) continue;
      if (isArray(node)) traits.add(`[${this.#lookOf(member)}`);
      else traits.add(`.${name}`).add(`${this.#lookOf(member)}.${name}`);
    }
    return traits;
  }

  #countTraits(node: Node): void {
    if (!node.members || !this.#holdsLookAlike(node)) return;
    for (const trait of this.#traitsOf(node))
      this.#traitCounts.set(trait, (this.#traitCounts.get(trait) ?? 0) + 1);
    for (const member of node.members.values()) this.#countTraits(member);
  }

  #trace(node: Changed, guess: Node | undefined, isInDoubt: boolean): void {
    if (!node.members) {
      if (guess) this.#origins.set(node, { node: guess, isUntouched: false, isInDoubt });
      if (guess && isNumber(node)) this.stillNumbers.add(guess);
      return;
    }
    const origin = node.kept ?? guess;
    const old = origin && isArray(origin) === isArray(node) ? origin.members : undefined;
    const isMixedUp =
      !node.kept && (isInDoubt || (old !== undefined && this.#mayBeAnother(node, origin as Node)));
    const items =
      old && isArray(node) ? this.#pairItems([...node.members.values()], [...old.values()]) : undefined;
    // Items also move when one is added or removed. Any other write to a kept place puts another value there.
    const isResized = isArray(node) && old?.size !== node.members.size;
    for (const [name, member] of node.members) {
      const here = node.kept && old?.get(name);
      if (here && this.untouched.has(here)) {
        this.#origins.set(member, { node: here, isUntouched: true, isInDoubt: false });
        continue;
      }
      const from = items ? items.from[Number(name)] : old?.get(name);
      const isOverwritten = node.kept !== undefined && !member.members && !isResized;
      this.#trace(member, from, isMixedUp || isOverwritten || items?.isReordered === true);
    }
  }

  /** Whether a copy has taken on something that another had. */
  #mayBeAnother(copy: Changed, origin: Node): boolean {
    if (!this.#holdsLookAlike(copy)) return false;
    const [now, before] = [this.#traitsOf(copy), this.#traitsOf(origin)];
    const kept = [...before].filter((trait) => now.has(trait));
    if (kept.length < before.size && !kept.some((trait) => this.#traitCounts.get(trait) === 1)) {
      const shape = isArray(origin) ? '[' : [...(origin.members?.keys() ?? [])].sort().join();
      this.#haveTwinsFaded ||= this.#faded.has(shape);
      this.#faded.add(shape);
    }
    return [...now].some((trait) => !before.has(trait) && this.#traitCounts.has(trait));
  }

  /** Items are paired by their looks, since an index means nothing once an item has been added or removed. */
  #pairItems(items: Changed[], old: Node[]): { from: (Node | undefined)[]; isReordered: boolean } {
    const [looks, oldLooks] = [items.map(this.#lookOf), old.map(this.#lookOf)];
    const [places, oldPlaces] = [placesBy(looks), placesBy(oldLooks)];
    // If all but one item are as they were, that one was edited where it stood.
    const differing = looks.filter((look, place) => look !== oldLooks[place]);
    if (looks.length === old.length && differing.length === 1 && !oldPlaces.has(differing[0] as number))
      return { from: old, isReordered: false };

    const from = new Array<number | undefined>(items.length);
    for (const [look, now] of places) {
      const before = oldPlaces.get(look) ?? [];
      const areAlike = (): boolean =>
        before.every((place) => old[place]?.text === old[before[0] as number]?.text);
      if (now.length === before.length || (now.length < before.length && areAlike()))
        now.forEach((place, nth) => (from[place] = before[nth]));
    }
    // Copies that have changed places look the same as copies that have exchanged their other members.
    const order = from.filter((place) => place !== undefined);
    const isReordered = order.some((place, nth) => place < (order[nth - 1] ?? 0));
    return { from: Array.from(from, (place) => old[place ?? -1]), isReordered };
  }
}
