/** A JSON tree whose scalars stay source text, so that editing one path never rounds a number elsewhere. */
export type Json = string | Json[] | Map<string, Json>;

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\]]|[^\s,:{}[\]"]+/g;

export function isJson(source: Buffer | string): boolean {
  try {
    JSON.parse(source.toString());
    return true;
  } catch {
    return false;
  }
}

/** Gives `undefined` for anything but JSON. Member names keep their escapes, as paths must spell them. */
export function parse(source: Buffer | string): Json | undefined {
  if (!isJson(source)) return undefined;
  const tokens = source.toString().match(TOKEN) ?? [];
  let at = 0;
  const next = (): Json => {
    const token = tokens[at++] as string;
    if (token !== '[' && token !== '{') return token;
    const node: Json = token === '[' ? [] : new Map();
    while (tokens[at] !== ']' && tokens[at] !== '}') {
      if (Array.isArray(node)) node.push(next());
      else node.set((next() as string).slice(1, -1), next());
    }
    at++;
    return node;
  };
  return next();
}

export function stringify(node: Json): string {
  if (typeof node === 'string') return node;
  if (Array.isArray(node)) return `[${node.map(stringify).join(',')}]`;
  return `{${[...node].map(([name, member]) => `"${name}":${stringify(member)}`).join(',')}}`;
}
