/** A JSON value as it was written. */
export interface Node {
  /** Its source text. */
  text: string;
  /** Of an array or object, by index or name. */
  members?: Map<string, Node>;
}

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\]]|[^\s,:{}[\]"]+/g;

export const isArray = ({ text }: Node): boolean => text[0] === '[';
export const isNumber = ({ text }: Node): boolean => /^[-\d]/.test(text);

/** The source must be valid JSON. As in `JSON.parse`, the last of two members with one name counts. */
export function parseTree(source: string): Node & { depth: number } {
  const top: Node = { text: '[', members: new Map() };
  // A stack of its own, since a document can be nested deeper than calls can.
  const open = [{ node: top, start: 0 }];
  let name: string | undefined;
  let depth = 0;
  for (const { 0: text, index } of source.matchAll(TOKEN)) {
    const { node: parent, start } = open.at(-1) as (typeof open)[number];
    if (text === ']' || text === '}') {
      parent.text = source.slice(start, index + 1);
      open.pop();
    } else if (name === undefined && !isArray(parent)) {
      name = JSON.parse(text) as string;
    } else {
      const node: Node = text === '[' || text === '{' ? { text, members: new Map() } : { text };
      parent.members?.set(name ?? String(parent.members.size), node);
      name = undefined;
      if (node.members) depth = Math.max(depth, open.push({ node, start: index }) - 1);
    }
  }
  return Object.assign(top.members?.get('0') as Node, { depth });
}
