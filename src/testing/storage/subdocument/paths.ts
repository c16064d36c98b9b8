/**
 * What each sub-document operation does at one path of a JSON text. Errors are checked in the server's order:
 * a document that is not JSON, then the path, then the value, and then what is found at the path.
 */
import { refuse, Status } from '../../wire/protocol';
import { bytesOf, depthOf, isJson, type Member, type Span } from './json';
import { MAX_DEPTH, parsePath, Place, splice, type Step } from './place';
import { Opcode, type Spec } from './specs';

/** One spec on one text. */
interface Task extends Spec {
  text: string;
  steps: Step[];
}

/** Returns the result of a lookup, the new text of a mutation, or both. */
type Operation = (task: Task) => { text?: string; result?: string };

const placeOf = ({ text, steps }: Task): Place => new Place(text, steps);

/**
 * The server starts a prepend or an addUnique at the first item, so an error on the way there is reported
 * first.
 */
const firstItemOf = ({ text, steps }: Task): Place => new Place(text, [...steps, 0]);

const isContainer = (json: string): boolean => /^\s*[[{]/.test(json);

/** Refuses a value that is not JSON or is too deep for its place. A list has commas between its values. */
function checkValue({ value, steps }: Task, kind: 'value' | 'list', levels = steps.length): void {
  if (!isJson(kind === 'list' ? `[${value}]` : value) || !value.trim()) refuse(Status.valueInvalid);
  if (levels + depthOf(value) > MAX_DEPTH) refuse(Status.valueTooDeep);
}

function addMember(place: Place, { steps, value, createParents }: Task): string {
  if (typeof steps.at(-1) === 'number') refuse(Status.pathInvalid);
  return place.exists ? place.replace(value) : place.create(value, createParents);
}

function push(task: Task, indexIn: (items: Member[], place: Place) => number): { text: string } {
  checkValue(task, 'list', task.steps.length + 1);
  const place = placeOf(task);
  if (!place.exists && task.createParents) return { text: place.create(`[${task.value}]`, true) };
  if (place.isPhantom && task.opcode === Opcode.pushFirst) refuse(Status.pathNotFound);
  const items = place.membersIn(place.found, '[');
  return { text: place.insert(place.found, items, indexIn(items, place), task.value) };
}

/**
 * For these operations the server cannot create parents. It still tries to when it creates the document, and
 * fails.
 */
function refuseParents({ createParents }: Task): void {
  if (createParents) refuse(Status.internal);
}

const OPERATIONS: Record<number, Operation> = {
  [Opcode.get](task) {
    const place = placeOf(task);
    return { result: place.textOf(place.found) };
  },
  [Opcode.exists]: (task) => (placeOf(task).exists ? {} : refuse(Status.pathNotFound)),
  [Opcode.count](task) {
    const place = placeOf(task);
    return { result: String(place.membersIn(place.found, '[{').length) };
  },
  [Opcode.insert](task) {
    checkValue(task, 'value');
    const place = placeOf(task);
    const text = addMember(place, task);
    return place.exists ? refuse(Status.pathExists) : { text };
  },
  [Opcode.upsert](task) {
    checkValue(task, 'value');
    return { text: addMember(placeOf(task), task) };
  },
  [Opcode.replace](task) {
    refuseParents(task);
    checkValue(task, 'value');
    return { text: placeOf(task).replace(task.value) };
  },
  [Opcode.remove](task) {
    const [place, { text }] = [placeOf(task), task];
    const { from, start, end } = place.found as Member;
    if (place.isPhantom) return {};
    const members = place.membersIn(place.parent as Span, '[{');
    const index = members.findIndex((member) => member.start === start);
    // Remove one of the commas next to it too.
    if (members[index + 1]) return { text: splice(text, from, text.indexOf(',', end) + 1) };
    return { text: splice(text, index > 0 ? text.lastIndexOf(',', from) : from, end) };
  },
  [Opcode.pushFirst](task) {
    checkValue(task, 'list', task.steps.length + 1);
    const first = firstItemOf(task);
    const { start } = first.span;
    return first.exists ? { text: splice(task.text, start, start, `${task.value},`) } : push(task, () => 0);
  },
  [Opcode.pushLast](task) {
    if (task.path) return push(task, (items) => items.length);
    // At the root, the server works back from the end of the text, and drops the space that it passes.
    checkValue(task, 'list', 1);
    const text = task.text.trimEnd();
    if (!text.endsWith(']')) refuse(text.endsWith('}') ? Status.pathMismatch : Status.notJson);
    const before = text.slice(0, -1).trimEnd();
    return { text: `${before}${before.endsWith('[') ? '' : ','}${task.value}]` };
  },
  [Opcode.arrayInsert](task) {
    refuseParents(task);
    checkValue(task, 'list');
    const index = task.steps.at(-1);
    if (typeof index !== 'number' || index < 0) refuse(Status.pathInvalid);
    const place = placeOf(task);
    if (place.missing.length > 1 || place.isPhantom) refuse(Status.pathNotFound);
    const array = place.exists ? (place.parent as Span) : place.span;
    const items = place.membersIn(array, '[');
    return index > items.length
      ? refuse(Status.pathNotFound)
      : { text: place.insert(array, items, index, task.value) };
  },
  [Opcode.addUnique](task) {
    checkValue({ ...task, value: '0' }, 'value', task.steps.length + 1);
    if (isContainer(task.value) || !isJson(task.value)) refuse(Status.valueInvalid);
    firstItemOf(task);
    return push(task, (items, place) => {
      for (const text of items.map((item) => place.textOf(item))) {
        if (isContainer(text)) refuse(Status.pathMismatch);
        if (text === task.value.trim()) refuse(Status.pathExists);
      }
      return items.length;
    });
  },
  [Opcode.counter](task) {
    const fits = (integer: bigint): boolean => BigInt.asIntN(64, integer) === integer;
    const { value } = task;
    if (!/^-?[1-9]\d*$/.test(value) || !fits(BigInt(value))) refuse(Status.deltaInvalid);
    const place = placeOf(task);
    if (!place.exists) {
      const mayCreate =
        (place.missing.length === 1 || task.createParents) && task.text[place.span.start] === '{';
      return mayCreate ? { text: addMember(place, task), result: value } : refuse(Status.pathNotFound);
    }
    const current = place.isPhantom ? (/-?\d+/.exec(task.text)?.[0] ?? '0') : place.textOf(place.found);
    if (!/^-?\d+$/.test(current)) refuse(Status.pathMismatch);
    if (!fits(BigInt(current))) refuse(Status.numberTooBig);
    const sum = BigInt(current) + BigInt(value);
    return fits(sum)
      ? { text: place.replace(String(sum)), result: String(sum) }
      : refuse(Status.valueInvalid);
  },
};

export function operate(text: string, spec: Spec): { text: string; result: string } {
  if (!isJson(bytesOf(text))) refuse(Status.notJson);
  const task = { ...spec, text, steps: parsePath(spec.path) };
  return { text, result: '', ...(OPERATIONS[spec.opcode] as Operation)(task) };
}

/** The empty document that a first operation implies: an array if it pushes onto the root. */
export const impliedRoot = ({ path }: Spec): string => (path === '' || path.startsWith('[') ? '[]' : '{}');
