/** Reads a path, and follows it into a JSON text. */
import { refuse, Status } from '../../wire/protocol';
import { depthOf, isJson, membersOf, rootOf, textOf, type Member, type Span } from './json';

export type Step = string | number;

export const MAX_DEPTH = 32;

export function parsePath(path: string): Step[] {
  // A dot may end the path, and empty brackets are index 0.
  const step = /\[(-1|\d*)\](?:\.|(?=\[)|$)|((?:[^.[\]`]|`[^`]*`)+)(?:\.|(?=\[)|$)/y;
  const steps: Step[] = [];
  while (step.lastIndex < path.length) {
    const [, index, name] = step.exec(path) ?? refuse(Status.pathInvalid);
    const unquoted = name?.replace(/^`([^]*)`$/, '$1').replace(/``?/g, (ticks) => ticks.slice(1));
    if (unquoted !== undefined && !(unquoted && isJson(`"${unquoted}"`))) refuse(Status.pathInvalid);
    if (steps.push(unquoted ?? Number(index)) >= MAX_DEPTH) refuse(Status.pathTooBig);
  }
  return steps;
}

export const splice = (text: string, start: number, end: number, added = ''): string =>
  text.slice(0, start) + added + text.slice(end);

/** A member's name as a path must spell it: `\u` escapes are decoded, and the other escapes stay. */
const spelt = (name = ''): string =>
  name.replace(/\\\\|(?:\\u[\da-f]{4})+/gi, (escape) =>
    escape.length === 2 ? escape : textOf(Buffer.from(JSON.parse(`"${escape}"`) as string)),
  );

/** Where a path leads in a text: to a value, or as far as the container that lacks the next step. */
export class Place {
  /** The steps of the path that do not exist in the text. */
  readonly missing: Step[];
  /** The value at the path if no step is missing, and else the last container on the way. */
  readonly span: Span;
  readonly parent?: Span;
  /** Mimics a bug in the server: in a bare number or literal, `[-1]` finds an empty value just before it. */
  readonly isPhantom: boolean;

  constructor(
    readonly text: string,
    steps: Step[],
  ) {
    this.span = rootOf(text);
    // The server's parser does not accept a string outside an object or an array.
    if (text[this.span.start] === '"') refuse(Status.notJson);
    this.isPhantom = steps[0] === -1 && /^\s*[\w.+-]+$/.test(text);
    this.missing = steps.slice(this.isPhantom ? 1 : 0);
    if (this.isPhantom) this.span = { start: this.span.start, end: this.span.start };
    for (; this.missing.length && !this.isPhantom; this.missing.shift()) {
      const step = this.missing[0];
      this.#read(step === -1 ? this.span.end : this.span.start + 1);
      const members = this.membersIn(this.span, typeof step === 'number' ? '[' : '{');
      const found =
        typeof step === 'number' ? members.at(step) : members.find(({ name }) => spelt(name) === step);
      if (!found) break;
      [this.parent, this.span] = [this.span, found];
    }
    this.#read(this.span.end);
  }

  /** The server parses a document only as far as it must, and checks the depth only of that part. */
  #read(end: number): void {
    if (depthOf(this.text.slice(0, end)) > MAX_DEPTH) refuse(Status.documentTooDeep);
  }

  get exists(): boolean {
    return this.missing.length === 0;
  }

  /** The value at the path, which must exist. */
  get found(): Span {
    return this.exists ? this.span : refuse(Status.pathNotFound);
  }

  textOf({ start, end }: Span): string {
    return this.text.slice(start, end);
  }

  /** The members of a container that must open with one of these brackets. */
  membersIn(container: Span, brackets: string): Member[] {
    if (!brackets.includes(this.text[container.start] as string)) refuse(Status.pathMismatch);
    return [...membersOf(this.text, container)];
  }

  replace(value: string): string {
    return splice(this.text, this.found.start, this.found.end, value);
  }

  /** Adds text as the member of a container at an index, which may be its length. */
  insert(container: Span, members: Member[], index: number, added: string): string {
    const next = members[index];
    if (next) return splice(this.text, next.from, next.from, `${added},`);
    const closing = container.end - 1;
    if (members.length) return splice(this.text, closing, closing, `,${added}`);
    // As on the server, white space inside an empty array is dropped, and inside an empty object it is kept.
    return splice(this.text, this.text[closing] === ']' ? container.start + 1 : closing, closing, added);
  }

  /** Creates the missing member, and with `createParents` the objects on the way to it. */
  create(value: string, createParents: boolean): string {
    const mayCreate = (this.missing.length === 1 || createParents) && !this.isPhantom;
    if (!mayCreate || this.missing.some((step) => typeof step === 'number')) refuse(Status.pathNotFound);
    const nested = this.missing.reduceRight((inner, name) => `{"${name}":${inner}}`, value) as string;
    const members = this.membersIn(this.span, '{');
    return this.insert(this.span, members, members.length, nested.slice(1, -1));
  }
}
