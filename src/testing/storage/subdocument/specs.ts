/** Decodes the specs of a sub-document request, and makes the checks that come before any look at the document. */
import { isBefore } from '../../cluster';
import { refuse, Status } from '../../wire/protocol';
import type { DocumentRequest } from '../../wire/request';
import { parseMacro } from './attributes';

// prettier-ignore
export const Opcode = {
  getDocument: 0x00, setDocument: 0x01, removeDocument: 0x04,
  get: 0xc5, exists: 0xc6, count: 0xd2,
  insert: 0xc7, upsert: 0xc8, remove: 0xc9, replace: 0xca,
  pushLast: 0xcb, pushFirst: 0xcc, arrayInsert: 0xcd, addUnique: 0xce, counter: 0xcf,
} as const;

const PathFlag = { createParents: 0x01, xattr: 0x04, macro: 0x10, binary: 0x20 };
export const DocumentFlag = {
  upsert: 0x01,
  insert: 0x02,
  accessDeleted: 0x04,
  createAsDeleted: 0x08,
  revive: 0x10,
};

/** Its path and value are Latin-1 text, which keeps their bytes. */
export interface Spec {
  opcode: number;
  path: string;
  value: string;
  createParents: boolean;
  isMacro: boolean;
  /** The attribute's value is bytes. It is stored as a JSON string in base64. */
  isBinary: boolean;
  /** For an extended attribute: its name, which is the start of the path. */
  xattr?: string;
}

/** What an operation allows. */
interface Rule {
  path: 'none' | 'optional' | 'required';
  hasValue?: true;
  pathFlags: number;
  documentFlags: number;
}

const MAX_SPECS = 16;
const MAX_PATH_BYTES = 1024;
const { createParents, xattr, macro, binary } = PathFlag;
const { upsert, insert, accessDeleted, createAsDeleted, revive } = DocumentFlag;
const TOMBSTONES = accessDeleted | createAsDeleted | revive;
const ADDS: Rule = {
  path: 'required',
  hasValue: true,
  pathFlags: xattr | createParents | macro | binary,
  documentFlags: upsert | insert | TOMBSTONES,
};
const EDITS: Rule = { ...ADDS, pathFlags: xattr | macro | binary, documentFlags: insert | TOMBSTONES };
const READS: Rule = { path: 'required', pathFlags: xattr | binary, documentFlags: accessDeleted };

const RULES: Record<'lookupIn' | 'mutateIn', Record<number, Rule>> = {
  lookupIn: {
    [Opcode.getDocument]: { ...READS, path: 'none', pathFlags: 0 },
    [Opcode.get]: READS,
    [Opcode.exists]: READS,
    [Opcode.count]: { ...READS, path: 'optional' },
  },
  mutateIn: {
    [Opcode.setDocument]: { path: 'none', hasValue: true, pathFlags: 0, documentFlags: upsert | insert },
    [Opcode.removeDocument]: { path: 'none', pathFlags: 0, documentFlags: TOMBSTONES },
    [Opcode.insert]: ADDS,
    [Opcode.upsert]: ADDS,
    [Opcode.remove]: { path: 'required', pathFlags: xattr, documentFlags: TOMBSTONES },
    [Opcode.replace]: EDITS,
    [Opcode.arrayInsert]: EDITS,
    [Opcode.pushLast]: { ...ADDS, path: 'optional' },
    [Opcode.pushFirst]: { ...ADDS, path: 'optional' },
    [Opcode.addUnique]: { ...ADDS, path: 'optional', pathFlags: xattr | createParents },
    [Opcode.counter]: { ...ADDS, pathFlags: xattr | createParents },
  },
};

function attributeName(path: string): string {
  const name = path.split(/[.[]/, 1)[0] ?? '';
  // Up to 15 bytes, starting with a letter, a digit, a space or a non-ASCII byte, or with `_` or `$` and more.
  const isValid = name.length <= 15 && /^(?:[_$][^]|[a-z\d \x80-\xff])/i.test(name) && !name.includes('\0');
  return isValid ? name : refuse(Status.xattrInvalid);
}

/** The server checks each spec in turn, in this order, and stops at the first fault. */
function check(
  spec: Spec,
  pathFlags: number,
  documentFlags: number,
  earlier: Spec[],
  { op, version }: DocumentRequest,
): void {
  const rule = RULES[op === 'mutateIn' ? op : 'lookupIn'][spec.opcode] ?? refuse(Status.invalidCombination);
  if (earlier.some(({ opcode }) => opcode === Opcode.removeDocument)) refuse(Status.invalidCombination);
  if (spec.path.length > MAX_PATH_BYTES) refuse(Status.invalid);
  if (pathFlags & ~rule.pathFlags || documentFlags & ~rule.documentFlags) refuse(Status.invalid);
  if (pathFlags & xattr) {
    const name = (spec.xattr = attributeName(spec.path));
    if (name.startsWith('$') && op === 'mutateIn') refuse(Status.xattrVirtual);
    const stored = new Set(
      [...earlier, spec].flatMap(({ xattr = '$' }) => (xattr.startsWith('$') ? [] : xattr)),
    );
    if (stored.size > 1 && isBefore(version, '7.6')) refuse(Status.xattrKeyCombination);
    if (spec.isMacro) parseMacro(spec.value);
  } else if (spec.isMacro) {
    refuse(Status.xattrFlagCombination);
  }
  const isPathAllowed = spec.path ? rule.path !== 'none' : rule.path !== 'required';
  if (!isPathAllowed || Boolean(spec.value) !== Boolean(rule.hasValue)) refuse(Status.invalid);
  if (spec.xattr && earlier.some(({ xattr }) => !xattr)) refuse(Status.xattrOrder);
  if (spec.opcode === Opcode.removeDocument && earlier.some(({ xattr }) => !xattr))
    refuse(Status.invalidCombination);
}

export function decodeSpecs(request: DocumentRequest, documentFlags: number): Spec[] {
  const [bytes, isMutation] = [request.frame.value, request.op === 'mutateIn'];
  const specs: Spec[] = [];
  for (let at = 0; at < bytes.length;) {
    if (specs.length === MAX_SPECS) refuse(Status.invalidCombination);
    const pathAt = at + (isMutation ? 8 : 4);
    if (pathAt > bytes.length) refuse(Status.invalid);
    const valueAt = pathAt + bytes.readUInt16BE(at + 2);
    const end = valueAt + (isMutation ? bytes.readUInt32BE(at + 4) : 0);
    if (end > bytes.length) refuse(Status.invalid);
    const [opcode, flags] = [bytes.readUInt8(at), bytes.readUInt8(at + 1)];
    const spec: Spec = {
      opcode,
      path: bytes.toString('latin1', pathAt, valueAt),
      value: bytes.toString('latin1', valueAt, end),
      createParents: Boolean(flags & createParents || documentFlags & (upsert | insert)),
      isMacro: Boolean(flags & macro),
      isBinary: Boolean(flags & binary),
    };
    check(spec, flags, documentFlags, specs, request);
    specs.push(spec);
    at = end;
  }
  return specs.length ? specs : refuse(Status.invalidCombination);
}
