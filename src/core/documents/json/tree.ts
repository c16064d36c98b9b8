/** A JSON value with its original text. */
export interface Node {
  /** Its source text. */
  text: string;
  /** The members of an array or an object, by index or name. */
  members?: Map<string, Node>;
}

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\]]|[^\s,:{}[\]"]+/g;

const isArray = ({ text }: Node): boolean => text[0] === '[';

/** Parses valid JSON. As in `JSON.parse`, the last of two members with the same name wins. */
export function parseTree(source: string): Node {
  const top: Node = { text: '[', members: new Map() };
  // An explicit stack, because a deeply nested document would overflow the call stack.
  const open = [{ node: top, start: 0 }];
  let name: string | undefined;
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
      if (node.members) open.push({ node, start: index });
    }
  }
  return top.members?.get('0') as Node;
}
