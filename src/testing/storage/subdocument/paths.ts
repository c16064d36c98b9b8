/** What each sub-document operation does at one path of a JSON tree. */
import { isJson, parse, stringify, type Json } from './json';
import { refuse, Status } from '../../wire/protocol';

export interface Spec {
  opcode: number;
  path: string;
  value: string;
  createParents: boolean;
}

/** Gives the text of the operation's result, if it has one. */
type PathOperation = (root: Json, spec: Spec) => string | void;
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
  if (steps.length > MAX_DEPTH) refuse(Status.pathTooBig);
  return steps;
}

const asArray = (node: Json): Json[] => (Array.isArray(node) ? node : refuse(Status.pathMismatch));
const asObject = (node: Json): Map<string, Json> =>
  node instanceof Map ? node : refuse(Status.pathMismatch);

const child = (node: Json, step: Step): Json | undefined =>
  typeof step === 'number' ? asArray(node).at(step) : asObject(node).get(step);

function setChild(node: Json, step: Step, value: Json): void {
  if (typeof step === 'number') asArray(node).splice(step, 1, value);
  else asObject(node).set(step, value);
}

/** Follows the steps. Given a `leaf`, it creates missing objects on the way and the leaf at the end. */
function walk(root: Json, steps: Step[], leaf?: Json): Json {
  return steps.reduce<Json>((node, step, depth) => {
    const found = child(node, step);
    if (found !== undefined) return found;
    if (leaf === undefined || typeof step === 'number') refuse(Status.pathNotFound);
    const created = depth === steps.length - 1 ? leaf : new Map<string, Json>();
    setChild(node, step, created);
    return created;
  }, root);
}

function locate(root: Json, spec: Spec): { parent: Json; step: Step; found: Json | undefined } {
  const steps = parsePath(spec.path);
  const step = steps.pop() ?? refuse(Status.pathInvalid);
  const parent = walk(root, steps, spec.createParents ? new Map() : undefined);
  return { parent, step, found: child(parent, step) };
}

const oneValue = (spec: Spec): Json => parse(spec.value) ?? refuse(Status.valueInvalid);
const manyValues = (spec: Spec): Json[] =>
  (parse(`[${spec.value}]`) as Json[]) ?? refuse(Status.valueInvalid);
const arrayAt = (root: Json, spec: Spec): Json[] =>
  asArray(walk(root, parsePath(spec.path), spec.createParents ? [] : undefined));

export const LOOKUPS: Record<number, PathOperation> = {
  0xc5: function get(root, { path }) {
    return stringify(walk(root, parsePath(path)));
  },
  0xc6: function exists(root, { path }) {
    walk(root, parsePath(path));
  },
  0xd2: function count(root, { path }) {
    const node = walk(root, parsePath(path));
    return String(Array.isArray(node) ? node.length : asObject(node).size);
  },
};

const setMember =
  (overwrite: boolean): PathOperation =>
  (root, spec) => {
    const { parent, step, found } = locate(root, spec);
    if (typeof step === 'number') refuse(Status.pathInvalid);
    if (found !== undefined && !overwrite) refuse(Status.pathExists);
    setChild(parent, step, oneValue(spec));
  };

export const MUTATIONS: Record<number, PathOperation> = {
  0xc7: setMember(false),
  0xc8: setMember(true),
  0xc9: function remove(root, spec) {
    const { parent, step, found } = locate(root, spec);
    if (found === undefined) refuse(Status.pathNotFound);
    if (typeof step === 'number') asArray(parent).splice(step, 1);
    else asObject(parent).delete(step);
  },
  0xca: function replace(root, spec) {
    const { parent, step, found } = locate(root, spec);
    if (found === undefined) refuse(Status.pathNotFound);
    setChild(parent, step, oneValue(spec));
  },
  0xcb: function pushLast(root, spec) {
    arrayAt(root, spec).push(...manyValues(spec));
  },
  0xcc: function pushFirst(root, spec) {
    arrayAt(root, spec).unshift(...manyValues(spec));
  },
  0xcd: function arrayInsert(root, spec) {
    const { parent, step } = locate(root, spec);
    if (typeof step !== 'number' || step < 0) refuse(Status.pathInvalid);
    if (step > asArray(parent).length) refuse(Status.pathNotFound);
    asArray(parent).splice(step, 0, ...manyValues(spec));
  },
  0xce: function addUnique(root, spec) {
    const value = oneValue(spec);
    if (typeof value !== 'string') refuse(Status.valueInvalid);
    const array = arrayAt(root, spec);
    if (array.some((item) => typeof item !== 'string')) refuse(Status.pathMismatch);
    if (array.includes(value)) refuse(Status.pathExists);
    array.push(value);
  },
  0xcf: function counter(root, spec) {
    const fits = (integer: bigint): boolean => BigInt.asIntN(64, integer) === integer;
    if (!/^-?[1-9]\d*$/.test(spec.value) || !fits(BigInt(spec.value))) refuse(Status.deltaInvalid);
    const { parent, step, found } = locate(root, spec);
    const current = found ?? (typeof step === 'number' ? refuse(Status.pathNotFound) : '0');
    if (typeof current !== 'string' || !/^-?\d+$/.test(current)) refuse(Status.pathMismatch);
    if (!fits(BigInt(current))) refuse(Status.numberTooBig);
    const sum = BigInt(current) + BigInt(spec.value);
    if (!fits(sum)) refuse(Status.valueInvalid);
    setChild(parent, step, String(sum));
    return String(sum);
  },
};

/** The empty document that a first operation implies: an array if it pushes onto the root. */
export function impliedRoot({ opcode, path }: Spec): string {
  return path.startsWith('[') || (path === '' && [0xcb, 0xcc, 0xce].includes(opcode)) ? '[]' : '{}';
}
