/** What each sub-document operation does at one path of a JSON text. */
import { refuse, Status } from '../../wire/protocol';
import { bytesOf, depthOf, isJson, membersOf, rootOf, type Member, type Span } from './json';
import { Opcode, type Spec } from './specs';

type Step = string | number;

const MAX_DEPTH = 32;

function parsePath(path: string): Step[] {
  const step = /\[(-1|\d+)\]|(?:^|(?<!^)\.)((?:[^.[\]`]|`(?:[^`]|``)*`(?!`))+)/y;
  const steps: Step[] = [];
  while (step.lastIndex < path.length) {
    const [, index, name] = step.exec(path) ?? refuse(Status.pathInvalid);
    const unquoted = name?.replace(/``?/g, (ticks) => ticks.slice(1));
    if (unquoted !== undefined && !isJson(`"${unquoted}"`)) refuse(Status.pathInvalid);
    steps.push(unquoted ?? Number(index));
  }
  if (steps.length >= MAX_DEPTH) refuse(Status.pathTooBig);
  return steps;
}

const splice = (text: string, start: number, end: number, added = ''): string =>
  text.slice(0, start) + added + text.slice(end);

/** Where a path leads in a text: to a value, or as far as the container that lacks the next step. */
class Place {
  readonly steps: Step[];
  /** The steps that lead nowhere. */
  readonly missing: Step[];
  /** The value at the path if no step is missing, and else the last container on the way. */
  readonly span: Span;
  readonly parent?: Span;

  constructor(
    readonly text: string,
    private readonly spec: Spec,
  ) {
    this.steps = parsePath(spec.path);
    if (!isJson(bytesOf(text))) refuse(Status.notJson);
    this.span = rootOf(text);
    for (this.missing = [...this.steps]; this.missing.length; this.missing.shift()) {
      const step = this.missing[0];
      const members = this.membersIn(this.span, typeof step === 'number' ? '[' : '{');
      const found = typeof step === 'number' ? members.at(step) : members.find(({ name }) => name === step);
      if (!found) break;
      [this.parent, this.span] = [this.span, found];
    }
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
    // The space inside an empty array goes, and that inside an empty object stays.
    return splice(this.text, this.text[closing] === ']' ? container.start + 1 : closing, closing, added);
  }

  /** Creates the missing member, and the objects on the way to it if the spec allows that. */
  create(value: string): string {
    const mayCreate = this.missing.length === 1 || this.spec.createParents;
    if (!mayCreate || this.missing.some((step) => typeof step === 'number')) refuse(Status.pathNotFound);
    const nested = this.missing.reduceRight((inner, name) => `{"${name}":${inner}}`, value) as string;
    const members = this.membersIn(this.span, '{');
    return this.insert(this.span, members, members.length, nested.slice(1, -1));
  }
}

const LOOKUPS: Record<number, (place: Place) => string> = {
  [Opcode.get]: (place) => place.textOf(place.found),
  [Opcode.exists]: (place) => (place.exists ? '' : refuse(Status.pathNotFound)),
  [Opcode.count]: (place) => String(place.membersIn(place.found, '[{').length),
};

/** The spec's value, or with `isList` its comma-separated values, if that is JSON and not too deep for the path. */
function valueOf({ steps }: Place, { value }: Spec, isList = false): string {
  const json = isList ? `[${value}]` : value;
  if (!isJson(json) || !value.trim()) refuse(Status.valueInvalid);
  return steps.length + depthOf(json) > MAX_DEPTH ? refuse(Status.valueTooDeep) : value;
}

/** Gives the new text, and the operation's result if it has one. */
type Mutation = (place: Place, spec: Spec) => string | [text: string, result: string];

const setMember =
  (overwrite: boolean): Mutation =>
  (place, spec) => {
    const value = valueOf(place, spec);
    if (typeof place.steps.at(-1) === 'number') refuse(Status.pathInvalid);
    if (!place.exists) return place.create(value);
    return overwrite ? place.replace(value) : refuse(Status.pathExists);
  };

function push(place: Place, spec: Spec, indexIn: (items: Member[]) => number): string {
  const values = valueOf(place, spec, true);
  if (!place.exists && spec.createParents) return place.create(`[${values}]`);
  const items = place.membersIn(place.found, '[');
  return place.insert(place.found, items, indexIn(items), values);
}

const isContainer = (json: string): boolean => /^\s*[[{]/.test(json);

const MUTATIONS: Record<number, Mutation> = {
  [Opcode.insert]: setMember(false),
  [Opcode.upsert]: setMember(true),
  [Opcode.replace]: (place, spec) => place.replace(valueOf(place, spec)),
  [Opcode.remove](place) {
    const { from, start, end } = place.found as Member;
    const members = place.membersIn(place.parent as Span, '[{');
    const index = members.findIndex((member) => member.start === start);
    const { text } = place;
    // One of the commas beside it goes too.
    if (members[index + 1]) return splice(text, from, text.indexOf(',', end) + 1);
    return splice(text, index > 0 ? text.lastIndexOf(',', from) : from, end);
  },
  [Opcode.pushFirst]: (place, spec) => push(place, spec, () => 0),
  [Opcode.pushLast](place, spec) {
    // At the root, the server works back from the end of the text, and drops the space that it passes.
    const trimmed = spec.path ? place : new Place(place.text.replace(/\s*\]\s*$/, ']'), spec);
    return push(trimmed, spec, (items) => items.length);
  },
  [Opcode.arrayInsert](place, spec) {
    const [values, index] = [valueOf(place, spec, true), place.steps.at(-1)];
    if (typeof index !== 'number' || index < 0) refuse(Status.pathInvalid);
    if (place.missing.length > 1) refuse(Status.pathNotFound);
    const array = place.exists ? (place.parent as Span) : place.span;
    const items = place.membersIn(array, '[');
    return index > items.length ? refuse(Status.pathNotFound) : place.insert(array, items, index, values);
  },
  [Opcode.addUnique](place, spec) {
    if (isContainer(valueOf(place, spec))) refuse(Status.valueInvalid);
    return push(place, spec, (items) => {
      const texts = items.map((item) => place.textOf(item));
      if (texts.some(isContainer)) refuse(Status.pathMismatch);
      return texts.includes(spec.value.trim()) ? refuse(Status.pathExists) : items.length;
    });
  },
  [Opcode.counter](place, { value }) {
    const fits = (integer: bigint): boolean => BigInt.asIntN(64, integer) === integer;
    if (!/^-?[1-9]\d*$/.test(value) || !fits(BigInt(value))) refuse(Status.deltaInvalid);
    if (!place.exists) return [place.create(value), value];
    const current = place.textOf(place.found);
    if (!/^-?\d+$/.test(current)) refuse(Status.pathMismatch);
    if (!fits(BigInt(current))) refuse(Status.numberTooBig);
    const sum = BigInt(current) + BigInt(value);
    return fits(sum) ? [place.replace(String(sum)), String(sum)] : refuse(Status.valueInvalid);
  },
};

export const lookUp = (text: string, spec: Spec): string =>
  LOOKUPS[spec.opcode]?.(new Place(text, spec)) ?? '';

export function mutate(text: string, spec: Spec): { text: string; result?: string } {
  const outcome = (MUTATIONS[spec.opcode] as Mutation)(new Place(text, spec), spec);
  return typeof outcome === 'string' ? { text: outcome } : { text: outcome[0], result: outcome[1] };
}

/** The empty document that a first operation implies: an array if it pushes onto the root. */
export const impliedRoot = ({ path }: Spec): string => (path === '' || path.startsWith('[') ? '[]' : '{}');
