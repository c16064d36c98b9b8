/** A JSON value as it was written. */
export interface Node {
  /** Its source text. */
  text: string;
  /** Of an array or object, by index or name. */
  members?: Map<string, Node>;
}

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\]]|[^\s,:{}[\]"]+/g;

/** The source must be valid JSON. As in `JSON.parse`, the last of two members with one name counts. */
export function parseTree(source: string): Node {
  const tokens = source.matchAll(TOKEN);
  const next = (): RegExpExecArray => tokens.next().value as RegExpExecArray;
  const read = ({ 0: opening, index: start }: RegExpExecArray): Node => {
    if (opening !== '[' && opening !== '{') return { text: opening };
    const members = new Map<string, Node>();
    for (let token = next(); ; token = next()) {
      if (token[0] === ']' || token[0] === '}')
        return { text: source.slice(start, token.index + 1), members };
      if (opening === '[') members.set(String(members.size), read(token));
      else members.set(JSON.parse(token[0]) as string, read(next()));
    }
  };
  return read(next());
}
