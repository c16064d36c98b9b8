/**
 * Works out where in the old document each part of a changed value came from. An object or array that was kept is
 * known by its identity. A copy is known by its place and contents, and has no origin where those leave a choice.
 */
import type { Node } from './tree';

/** The origin of each member of an array or object, by index or name. */
export type Origins = (name: string) => Node | undefined;

const isContainer = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null;

/** What JavaScript sees of a node. Numbers that differ only in lost digits look the same. */
const appearance = (node: Node): string => JSON.stringify(JSON.parse(node.text));

function placesBy(looks: string[]): Map<string, number[]> {
  const places = new Map<string, number[]>();
  for (const look of looks) places.set(look, []);
  looks.forEach((look, place) => places.get(look)?.push(place));
  return places;
}

/** Items are paired by their looks, since an index means nothing once an item has been added or removed. */
function ofItems(items: unknown[], old: Node[]): Origins {
  const looks = Array.from(items, (item) => JSON.stringify(item) ?? 'null');
  const oldLooks = old.map(appearance);
  const [places, oldPlaces] = [placesBy(looks), placesBy(oldLooks)];
  const from = new Array<number | undefined>(items.length);
  const byOrderAlone: number[] = [];
  for (const [look, now] of places) {
    const before = oldPlaces.get(look) ?? [];
    const areAlike = new Set(before.map((place) => old[place]?.text)).size === 1;
    if (now.length === before.length || (areAlike && now.length < before.length)) {
      now.forEach((place, nth) => (from[place] = before[nth]));
      if (!areAlike) for (const place of now) byOrderAlone.push(place);
    }
  }
  // Look-alikes can be told apart by their order only if nothing shows that the order has changed.
  const order = from.filter((place) => place !== undefined);
  if (order.some((place, nth) => place < (order[nth - 1] ?? 0)))
    for (const place of byOrderAlone) from[place] = undefined;

  // If all but one item are as they were, that one was edited where it stood.
  const differing = looks.flatMap((look, place) => (look === oldLooks[place] ? [] : [place]));
  if (
    looks.length === old.length &&
    differing.length === 1 &&
    !oldPlaces.has(looks[differing[0] as number] ?? '')
  )
    return (index) => old[Number(index)];
  return (index) => old[from[Number(index)] ?? -1];
}

function ofMembers(object: Record<string, unknown>, old: Map<string, Node>): Origins {
  let siblings: Set<string> | undefined;
  return (name) => {
    const node = old.get(name);
    if (!node?.members) return node;
    const look = JSON.stringify(object[name]);
    if (look === appearance(node)) return node;
    // It looks like what stood under another name, so the two may have been swapped.
    siblings ??= new Set([...old.values()].map(appearance));
    return siblings.has(look) ? undefined : node;
  };
}

export class Ancestry {
  readonly #nodes = new Map<unknown, Node>();

  /** `value` is what `root` parsed to, and must not have been changed yet. */
  constructor(value: unknown, root: Node) {
    this.#note(value, root);
  }

  /** The origins of a container's members. `guess` is the origin that its own place suggests. */
  originsIn(container: object, guess: Node | undefined): Origins {
    const { members, text } = this.#nodes.get(container) ?? guess ?? {};
    if (!members || Array.isArray(container) !== text?.startsWith('[')) return () => undefined;
    return Array.isArray(container)
      ? ofItems(container, [...members.values()])
      : ofMembers(container as Record<string, unknown>, members);
  }

  #note(value: unknown, node: Node): void {
    if (!isContainer(value)) return;
    this.#nodes.set(value, node);
    for (const [name, member] of node.members ?? []) this.#note(value[name], member);
  }
}
