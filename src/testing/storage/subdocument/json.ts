/**
 * Finds values in JSON text without parsing them, so that a change to one leaves every other byte as it was.
 * The text is read as Latin-1, which makes each character one byte.
 */
import { isUtf8 } from 'node:buffer';

/** Where a value starts and ends. */
export interface Span {
  start: number;
  end: number;
}

/** An item of an array or a member of an object. `from` is where its name starts, if it has one. */
export interface Member extends Span {
  from: number;
  /** With its escapes, as a path must spell it. */
  name?: string;
}

export const textOf = (bytes: Buffer): string => bytes.toString('latin1');
export const bytesOf = (text: string): Buffer => Buffer.from(text, 'latin1');

export function isJson(source: Buffer | string): boolean {
  try {
    JSON.parse(source.toString());
    return typeof source === 'string' || isUtf8(source);
  } catch {
    return false;
  }
}

function* tokens(text: string, from: number): Generator<{ token: string; at: number }> {
  const pattern = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\]]|[^\s,:{}[\]"]+/g;
  pattern.lastIndex = from;
  for (let match; (match = pattern.exec(text));) yield { token: match[0], at: match.index };
}

const nesting = (token: string): number =>
  token === '[' || token === '{' ? 1 : token === ']' || token === '}' ? -1 : 0;

/** The whole of a valid JSON text, without the space around it. */
export const rootOf = (text: string): Span => ({ start: text.search(/\S/), end: text.trimEnd().length });

/** How many levels the text has. As on the server, what is inside the innermost brackets is a level too. */
export function depthOf(text: string): number {
  let [depth, deepest] = [0, 0];
  for (const { token } of tokens(text, 0)) {
    depth += nesting(token);
    deepest = Math.max(deepest, nesting(token) ? depth : depth + 1);
  }
  return deepest;
}

export function* membersOf(text: string, container: Span): Generator<Member> {
  const isObject = text[container.start] === '{';
  let depth = 0;
  let member: Partial<Member> = {};
  for (const { token, at } of tokens(text, container.start + 1)) {
    if (depth === 0) {
      if (nesting(token) < 0) return;
      member.from ??= at;
      if (isObject && member.name === undefined) {
        member.name = token.slice(1, -1);
        continue;
      }
      member.start = at;
    }
    depth += nesting(token);
    if (depth > 0) continue;
    yield { ...member, end: at + token.length } as Member;
    member = {};
  }
}

/** Without spaces and with the members of each object sorted, as the server stores an attribute. */
export function canonical(text: string, span = rootOf(text)): string {
  if (!'[{'.includes(text[span.start] as string)) return text.slice(span.start, span.end);
  const members = [...membersOf(text, span)];
  if (text[span.start] === '[') return `[${members.map((item) => canonical(text, item)).join(',')}]`;
  members.sort((a, b) => (String(a.name) < String(b.name) ? -1 : 1));
  return `{${members.map((member) => `"${member.name}":${canonical(text, member)}`).join(',')}}`;
}
