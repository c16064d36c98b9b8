import { randomUUID } from 'node:crypto';
import { attempt, MAX_CAS, pack, refuse, Status, type Reply } from '../../wire/protocol';
import type { DocumentRequest } from '../../wire/request';
import type { Bucket } from '../bucket';
import type { Document } from '../vbucket';
import { describe, NO_ATTRIBUTES, parseMacro, type Mutation } from './attributes';
import { bytesOf, canonical, textOf } from './json';
import { impliedRoot, operate } from './paths';
import { decodeSpecs, DocumentFlag, Opcode, type Spec } from './specs';

const { upsert, insert, accessDeleted, createAsDeleted, revive } = DocumentFlag;

function checkFlags(flags: number, cas: bigint): void {
  if (flags & insert && (cas !== 0n || flags & upsert)) refuse(Status.invalid);
  if (flags & createAsDeleted && !(flags & (upsert | insert)) && cas === 0n) refuse(Status.invalid);
  if (flags & revive && (!(flags & accessDeleted) || flags & createAsDeleted)) refuse(Status.invalid);
}

/** The document or tombstone that the request changes, or `undefined` if it creates one. */
function target(bucket: Bucket, request: DocumentRequest, flags: number): Document | undefined {
  const { cas } = request.frame;
  const current = bucket.find(request) ?? (flags & accessDeleted ? bucket.tombstone(request) : undefined);
  if (!current) return flags & (upsert | insert) && cas === 0n ? undefined : refuse(Status.notFound);
  if (flags & insert) refuse(Status.exists);
  if (flags & revive && !current.deleted) refuse(Status.reviveOfLive);
  // A CAS that could be the lock's is compared only after the specs have run.
  if (!bucket.isLocked(current) || cas === 0n || cas === MAX_CAS) bucket.guard(current, request);
  return current;
}

/** A document's body and attributes while the specs run on them. Nothing is stored unless all succeed. */
class Edit {
  body: string;
  xattrs: string;
  /** A macro's value is known only at the end, so a marker stands in for it until then. */
  readonly #macros = new Map<string, (mutation: Mutation) => string>();
  readonly #specs: Spec[];

  constructor(
    specs: Spec[],
    current: Document | undefined,
    staysDeleted: boolean,
    private readonly before: Mutation['before'],
  ) {
    const [first] = specs as [Spec];
    const isBodiless = (staysDeleted || current) && specs.every(({ xattr }) => xattr);
    // Attributes come first, and a document that they create is an object.
    const empty = isBodiless ? '' : first.xattr ? '{}' : impliedRoot(first);
    this.body = current && !current.deleted ? textOf(current.value) : empty;
    this.xattrs = current?.xattrs ?? NO_ATTRIBUTES;
    this.#specs = specs;
  }

  /** Returns each spec's encoded result, or the reply for the first spec that fails. */
  run(): Buffer[] | Reply {
    const results: Buffer[] = [];
    for (const [index, spec] of this.#specs.entries()) {
      const { status, value } = attempt(() => ({
        status: Status.ok,
        value: bytesOf(this.#apply(this.#marked(spec)) ?? ''),
      }));
      if (status !== Status.ok)
        return { status: Status.somePathFailed, value: pack([1, index], [2, status]) };
      if (value?.length) results.push(pack([1, index], [2, status], [4, value.length]), value);
    }
    return results;
  }

  expandMacros(mutation: Mutation): void {
    for (const [marker, expand] of this.#macros) this.xattrs = this.xattrs.replace(marker, expand(mutation));
    this.xattrs = canonical(this.xattrs);
  }

  #marked(spec: Spec): Spec {
    if (spec.isBinary) return { ...spec, value: `"${bytesOf(spec.value).toString('base64')}"` };
    if (!spec.isMacro) return spec;
    const marker = `"${randomUUID()}"`;
    const expand = parseMacro(spec.value);
    // Expand it once now, so that an unknown field of `$document` is reported as this spec's failure.
    expand({ cas: 0n, seqno: 0, body: () => '', before: this.before });
    this.#macros.set(marker, expand);
    return { ...spec, value: marker };
  }

  #apply(spec: Spec): string | undefined {
    if (spec.opcode === Opcode.setDocument || spec.opcode === Opcode.removeDocument)
      return void (this.body = spec.value);
    const part = spec.xattr ? 'xattrs' : 'body';
    const { text, result } = operate(this[part], spec);
    this[part] = text;
    return result;
  }
}

export function mutateIn(bucket: Bucket, request: DocumentRequest): Reply {
  const { extras } = request.frame;
  const flags = extras.length % 4 === 1 ? extras.readUInt8(extras.length - 1) : 0;
  checkFlags(flags, request.frame.cas);
  const specs = decodeSpecs(request, flags);
  const current = target(bucket, request, flags);
  const staysDeleted = current ? current.deleted && !(flags & revive) : Boolean(flags & createAsDeleted);

  const vbucket = bucket.vbucketOf(request);
  const blank = {
    value: Buffer.alloc(0),
    flags: 0,
    expiry: 0,
    cas: 0n,
    revision: 0,
    seqno: 0,
    deleted: false,
    vbucket,
  };
  const before = (): Record<string, unknown> => describe(current ?? blank, current?.cas ?? 0n);
  const edit = new Edit(specs, current, staysDeleted, before);
  const results = edit.run();
  if (!Array.isArray(results)) return results;
  if (staysDeleted && edit.body) refuse(Status.bodyOnTombstone);
  if (current) bucket.guard(current, request);

  const cas = bucket.clock.nextCas();
  edit.expandMacros({ cas, seqno: vbucket.seqno + 1, body: () => edit.body, before });

  const value = Buffer.concat(results);
  if (specs.some(({ opcode }) => opcode === Opcode.removeDocument))
    return { ...bucket.delete(request, edit.xattrs, cas), value };
  const asked = extras.length >= 4 ? extras.readUInt32BE(0) : 0;
  const content = {
    value: bytesOf(edit.body),
    xattrs: edit.xattrs,
    flags: extras.length >= 8 ? extras.readUInt32BE(4) : (current?.flags ?? 0),
    expiry:
      current && !current.deleted && request.preserveExpiry
        ? current.expiry
        : bucket.absoluteExpiry(request, asked),
  };
  const stored = bucket.store(request, content, { cas, deleted: staysDeleted });
  return { ...stored, status: staysDeleted ? Status.okOnTombstone : Status.ok, value };
}
